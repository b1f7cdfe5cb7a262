"""The result file."""

import json
import os
import tomllib
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fgsmpi.errors import JobError, RunError
from fgsmpi.result import VALUE_AND_ERRORS, Observation, Result, diagnostics_table
from fgsmpi.units import messages

from . import bundles, files

FROM_AN_EARLIER_RELEASE = "an earlier release began this run"
_AS_JSON = ("warnings", "notes", "versions", "timings", "fingerprint")


def _json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False).encode(errors="backslashreplace").decode()


def write_result(path: Path, result: Result) -> None:
    with files.create(path) as file:
        # A path need not be UTF-8, but HDF5's text must.
        job = result.job.encode(errors="replace").decode()
        file.attrs.update(job=job, complete=result.complete, ranks=result.ranks, solver=result.solver)
        if job != result.job:
            file.attrs["exact_job"] = _json(result.job)
        file.attrs.update({name: _json(getattr(result, name)) for name in _AS_JSON})
        for observation in (*result.values(), diagnostics_table(result)):
            _write_group(file.create_group(observation.name, track_order=True), observation)
        said = {name: list(map(messages.to_json, getattr(result, name))) for name in ("warnings", "notes")}
        file.attrs["messages"] = _json(said)
        file.attrs["choices"] = _json(result.choices)
        if result.trajectories is not None:
            file.attrs["trajectories"] = result.trajectories
        if result.sums:
            # Not at the root, where scripts expect each group to be an observable.
            bundles.write_bundle(file["diagnostics"].create_group("sums", track_order=True), result.sums)


def deliver_result(path: Path, result: Result) -> None:
    """For a result that no checkpoint stands behind. Raises RunError."""
    try:
        write_result(path, result)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}.") from None


def _storable(values: Any) -> Any:
    values = np.asarray(values)
    return values.astype(object).astype(h5py.string_dtype()) if values.dtype.kind in "UO" else values


def _write_group(group: h5py.Group, observation: Observation) -> None:
    group.attrs.update(
        kind=observation.kind, dimensions=json.dumps(list(observation.axes)), **observation.slices
    )
    scales = {"time": observation.time, **observation.axes}
    if observation.peaks:
        scales["peak"] = np.arange(1, len(next(iter(observation.peaks.values()))) + 1)
    data = {name: (tuple(observation.axes), getattr(observation, name)) for name in VALUE_AND_ERRORS}
    if observation.name == "diagnostics":
        del data["method_error"]
    elif observation.why_unknown:
        group.attrs["why_unknown"] = observation.why_unknown
    data |= {f"peak_{name}": (("peak",), column) for name, column in observation.peaks.items()}
    if observation.details:
        group.attrs["details"] = json.dumps({name: detail[0] for name, detail in observation.details.items()})
        data |= observation.details
        scales |= {name: data.pop(name)[1] for name in observation.details if data[name][0] == (name,)}
    for name, values in scales.items():
        group[name] = _storable(values)
        group[name].make_scale(name)
    for name, (dimensions, values) in data.items():
        if name == "method_error" and np.isnan(values).all():
            group.create_dataset(name, np.shape(values), float, fillvalue=np.nan)  # This takes no room.
        else:
            group[name] = _storable(values)
        for dimension, scale in zip(group[name].dims, dimensions, strict=True):
            dimension.attach_scale(group[scale])
    for name, unit in observation.units.items():
        if name in group:
            group[name].attrs["units"] = unit


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result, finished or not."""
    return read_result(Path(path))


def read_result(path: Path, with_data: bool = True) -> Result:
    """Raises JobError if it is no result, and UnreadableError if the file system fails."""
    try:
        return files.read_file(path, lambda file: _read(file, with_data))
    except (files.DamagedError, files.UnreadableError) as error:
        cause = error.__cause__
        if isinstance(cause, FileNotFoundError | PermissionError | IsADirectoryError | NotADirectoryError):
            raise JobError(f"cannot read {path}: {cause.strerror}.") from None
        if isinstance(error, files.UnreadableError):
            raise
        raise JobError(f"{path} is not a result of fgs-mpi, or is damaged ({error}).") from None


def has_sums(path: Path) -> bool:
    """Whether a run can go on from this result."""
    return files.read_file(path, lambda file: "sums" in file["diagnostics"])


def _read(file: h5py.File, with_data: bool) -> Result:
    attributes, diagnostics = file.attrs, file["diagnostics"]
    decoded = {name: json.loads(attributes[name]) for name in _AS_JSON}
    said = json.loads(attributes.get("messages", "{}"))
    decoded |= {name: map(messages.from_json, stored) for name, stored in said.items()}
    table, trajectories = _read_group("diagnostics", diagnostics), attributes.get("trajectories")
    if attributes["format_version"] == 1 and attributes["solver"] == "fgs":
        trajectories = tomllib.loads(attributes["job"])["sampling"]["trajectories"]
    return Result(
        {
            name: _read_group(name, group)
            for name, group in file.items()
            if with_data and name != "diagnostics"
        },
        job=json.loads(attributes["exact_job"]) if "exact_job" in attributes else attributes["job"],
        complete=bool(attributes["complete"]),
        diagnostics={
            "time": table.time,
            **dict(zip(table.axes["quantity"].tolist(), table.value.T, strict=True)),
        },
        ranks=int(attributes["ranks"]),
        solver=attributes["solver"],
        warnings=tuple(decoded.pop("warnings")),
        notes=tuple(decoded.pop("notes")),
        trajectories=None if trajectories is None else int(trajectories),
        choices=json.loads(attributes.get("choices", "{}")),
        sums=bundles.read_bundle(diagnostics["sums"]) if with_data and "sums" in diagnostics else {},
        **decoded,
    )


def _read_group(name: str, group: h5py.Group) -> Observation:
    def read(key: str) -> Any:
        return group[key].asstr()[()].astype(str) if group[key].dtype.kind == "O" else group[key][()]

    return Observation(
        name,
        group.attrs["kind"],
        read("value"),
        read("stderr"),
        method_error=read("method_error") if "method_error" in group else None,
        why_unknown=group.attrs.get(
            "why_unknown", "" if "method_error" in group else FROM_AN_EARLIER_RELEASE
        ),
        axes={key: read(key) for key in json.loads(group.attrs["dimensions"])},
        time=read("time"),
        peaks={key.removeprefix("peak_"): read(key) for key in group if key.startswith("peak_")},
        units={key: group[key].attrs["units"] for key in group if "units" in group[key].attrs},
        slices={key: float(value) for key, value in group.attrs.items() if key.startswith(("x", "p"))},
        details={
            key: (tuple(dimensions), read(key))
            for key, dimensions in json.loads(group.attrs.get("details", "{}")).items()
        },
    )
