"""The result file."""

import json
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fgsmpi.errors import JobError
from fgsmpi.result import Observation, Result, diagnostics_table

from . import files

_AS_JSON = ("warnings", "notes", "versions", "timings", "fingerprint")


def write_result(path: Path, result: Result) -> None:
    with files.create(path) as file:
        file.attrs.update(job=result.job, complete=result.complete, ranks=result.ranks, solver=result.solver)
        file.attrs.update({name: json.dumps(getattr(result, name), ensure_ascii=False) for name in _AS_JSON})
        for observation in (*result.values(), diagnostics_table(result.diagnostics)):
            _write_group(file.create_group(observation.name, track_order=True), observation)


def _write_group(group: h5py.Group, observation: Observation) -> None:
    group.attrs.update(
        kind=observation.kind, dimensions=json.dumps(list(observation.axes)), **observation.slices
    )
    scales = {"time": observation.time, **observation.axes}
    if observation.peaks:
        scales["peak"] = np.arange(1, len(next(iter(observation.peaks.values()))) + 1)
    for name, values in scales.items():
        values = np.asarray(values)
        group[name] = (
            values.astype(object).astype(h5py.string_dtype()) if values.dtype.kind == "U" else values
        )
        group[name].make_scale(name)
    data: dict[str, Any] = {"value": observation.value, "stderr": observation.stderr}
    for name, values in (
        data | {f"peak_{name}": column for name, column in observation.peaks.items()}
    ).items():
        group[name] = values
        for dimension, scale in zip(
            group[name].dims, observation.axes if name in data else ["peak"], strict=True
        ):
            dimension.attach_scale(group[scale])
    for name, unit in observation.units.items():
        if name in group:
            group[name].attrs["units"] = unit


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result, finished or not."""
    return read_result(Path(path))


def read_result(path: Path, with_data: bool = True) -> Result:
    try:
        with files.open_known(path) as file:
            decoded = {name: json.loads(file.attrs[name]) for name in _AS_JSON}
            observations = {
                name: _read_group(name, group)
                for name, group in file.items()
                if with_data and name != "diagnostics"
            }
            table = _read_group("diagnostics", file["diagnostics"])
            return Result(
                observations,
                job=file.attrs["job"],
                complete=bool(file.attrs["complete"]),
                diagnostics={
                    "time": table.time,
                    **dict(zip(table.axes["quantity"].tolist(), table.value.T, strict=True)),
                },
                ranks=int(file.attrs["ranks"]),
                solver=file.attrs["solver"],
                warnings=tuple(decoded.pop("warnings")),
                notes=tuple(decoded.pop("notes")),
                **decoded,
            )
    except files.NewerFormatError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise JobError(f"cannot read {path}: {error.strerror}.") from None
    except files.DAMAGE as error:
        raise JobError(f"{path} is not a result of fgs-mpi, or is damaged ({error}).") from None


def _read_group(name: str, group: h5py.Group) -> Observation:
    def read(key: str) -> Any:
        return group[key].asstr()[()].astype(str) if group[key].dtype.kind == "O" else group[key][()]

    return Observation(
        name,
        group.attrs["kind"],
        read("value"),
        read("stderr"),
        axes={key: read(key) for key in json.loads(group.attrs["dimensions"])},
        time=read("time"),
        peaks={key.removeprefix("peak_"): read(key) for key in group if key.startswith("peak_")},
        units={key: group[key].attrs["units"] for key in group if "units" in group[key].attrs},
        slices={key: float(value) for key, value in group.attrs.items() if key.startswith("x")},
    )
