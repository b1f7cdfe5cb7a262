"""Find plugins, and look up the kinds that they register."""

import ast
import hashlib
import importlib
import importlib.metadata
import os
import sys
import types
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pluggy

from fgsmpi.errors import JobError, suggestion
from fgsmpi.version import __version__

from .hooks import PROJECT, Hooks
from .key_types import path_in_job
from .options import ObservableOptions, Options, same_name

FAMILIES = ("potentials", "samplers", "observables")
BUILT_IN = "built-in"
_LIVE_OBJECT = "object "
# Any other built-in kind yields to a plugin's of that name, whose jobs may be older than it.
_FIRST_RELEASE = {
    "potentials": "formula free harmonic torsion morse henon-heiles gaussian-barrier",
    "samplers": "gaussian wkb mixture",
    "observables": "wavefunction density current norm position momentum energy expectation "
    "autocorrelation spectrum",
}

InstalledPlugin = tuple[str, str, str]
"""A package, its version, and what its entry point names."""
_SCANS: dict[object, list[InstalledPlugin]] = {}


@dataclass(frozen=True)
class Entry:
    family: str
    kind: str
    options: type[Options]
    source: str


class Registry:
    """The built-in and the installed plugins, and whatever a job adds."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.broken: list[str] = []
        self.versions: dict[str, str] = {}
        self.used_versions: dict[str, str] = {}
        """Of the installed packages whose kinds have been looked up, and so are used by the job."""
        self.digests: dict[str, str] = {}
        """Of the code that the job itself names."""
        self.code: list[Path] = []
        """The files, and the folders of packages, that the job's plugins come from."""
        self._numerics: dict[str, str] = {}
        """The `numerics_version` of each plugin that declares one. It stands for the plugin's code."""
        for folder in ("potentials", "states", "observables"):
            self._add(BUILT_IN, partial(importlib.import_module, f"fgsmpi.{folder}"), __version__)
        for source, version, target in installed_plugins():
            try:
                self._add(source, importlib.metadata.EntryPoint(source, target, PROJECT).load, version)
            except JobError as error:
                self.broken.append(str(error))
        self._installed = self.versions.keys() - {BUILT_IN}

    def add_object(self, plugin: Any) -> None:
        name = getattr(plugin, "__name__", type(plugin).__name__)
        self._add(name, plugin if isinstance(plugin, type) else lambda: plugin, "")
        # Nothing shows whether a live object has changed, so a job with one is never the same job again.
        self.digests[name] = self._declared(name) or _LIVE_OBJECT + uuid.uuid4().hex

    def add_named(self, name: str, directory: Path) -> str:
        """Register a file or a module from a job's `plugins`; return how to name it from anywhere."""
        is_file = name.endswith(".py") or "/" in name or "\\" in name
        try:
            path = path_in_job(name if is_file else f"{name}.py", directory)
            code = path.read_bytes() if is_file or path.is_file() else None
        except OSError as error:
            raise JobError(
                f"cannot read {name}: {error.strerror}. Paths are relative to the job file."
            ) from None
        if code is None:
            module = self._add(name, partial(importlib.import_module, name), "")
            if getattr(module, "__file__", None):
                self.digests[name] = self._declared(name) or file_digest(Path(module.__file__))
                self._note_package(name)
            return name
        digest = hashlib.sha256(code).hexdigest()
        self._add(name, partial(_run_file, path, code, digest), f"sha256:{digest[:12]}")
        neighbours = _neighbours(path)
        self.code += [path.resolve(), *neighbours]
        if not self._declared(name):
            self.digests |= {f"imported {each.name}": file_digest(each) for each in neighbours}
        self.digests[path.name] = self.digests.get(path.name, "") + (self._declared(name) or digest)
        return str(path.resolve())

    def _note_package(self, module: str) -> None:
        top = sys.modules.get(module.partition(".")[0])
        if path := getattr(top, "__file__", None):
            place = Path(path).parent if hasattr(top, "__path__") else Path(path)
            self.code += [place] * (place not in self.code)

    def _declared(self, source: str) -> str | None:
        return (
            hashlib.sha256(self._numerics[source].encode()).hexdigest() if source in self._numerics else None
        )

    def _add(self, source: str, load: Callable[[], Any], version: str) -> Any:
        """All of a plugin's kinds or none: it has a manager to itself, so its faults stay its own."""
        try:
            plugin = load()
            manager = pluggy.PluginManager(PROJECT)
            manager.add_hookspecs(Hooks)
            manager.register(plugin, source)
            _check_hook_names(manager, plugin)
            found = [
                _entry(family, kind, options, source)
                for family in FAMILIES
                for kinds in getattr(manager.hook, f"{PROJECT}_{family}")()
                for kind, options in _as_mapping(kinds).items()
            ]
        except (Exception, SystemExit) as error:
            cause = f"{type(error).__name__}: {error}"
            if "Field.__init__" in cause:
                cause += ". A key is declared with pydantic.Field; fgsmpi.Field is ψ on a grid."
            raise JobError(f"the plugin {source} is broken: {cause}") from error
        known = {(entry.family, entry.kind, entry.options) for entry in self.entries}
        self.entries += [entry for entry in found if (entry.family, entry.kind, entry.options) not in known]
        self.versions.setdefault(source, version)
        if hasattr(plugin, "numerics_version"):
            self._numerics[source] = str(plugin.numerics_version)
        return plugin

    def claims(self, family: str, kind: str) -> list[Entry]:
        """The entries that have a right to this name. More than one is a clash."""
        named = [entry for entry in self.entries if entry.family == family and same_name(entry.kind, kind)]
        if any(same_name(kind, old) for old in _FIRST_RELEASE[family].split()):
            return named
        return [entry for entry in named if entry.source != BUILT_IN] or named

    def find(self, family: str, kind: str) -> Entry:
        claims = self.claims(family, kind)
        if len(claims) > 1:
            raise JobError(
                f"{kind} is claimed by both {claims[0].source} and {claims[1].source}. Rename or remove one."
            )
        if not claims:
            advice = suggestion(kind, [entry.kind for entry in self.entries if entry.family == family])
            if not advice.startswith("Did"):
                advice += ' A kind of your own needs plugins = ["its_file.py"].'
            raise JobError(" Note that ".join([f"{kind[:60]!r} is not a known kind. {advice}", *self.broken]))
        entry = claims[0]
        if entry.source in self._installed:
            self._note_package(entry.options.__module__)
        if entry.source in self._installed & self._numerics.keys():
            self.used_versions[entry.source] = self._numerics[entry.source]
        elif entry.source in self._installed:
            self.used_versions[entry.source] = self.versions[entry.source]
            # A package that is installed for editing changes without a new version.
            module = sys.modules.get(entry.options.__module__)
            path = Path(getattr(module, "__file__", None) or "")
            if not {"site-packages", "dist-packages"} & set(path.parts) and path.is_file():
                self.digests[entry.source + "/" + path.name] = file_digest(path)
        return entry


def _import_path_state() -> tuple[tuple[str, int], ...]:
    """Changes when a package is installed or removed, as may happen under a notebook."""
    folders = [folder for folder in sys.path if folder and os.path.isdir(folder)]
    return tuple((folder, os.stat(folder).st_mtime_ns) for folder in folders)


def installed_plugins() -> list[InstalledPlugin]:
    """Scanned once, since that opens a file of every installed package."""
    if (state := _import_path_state()) not in _SCANS:
        _SCANS[state] = [
            (point.dist.name, point.dist.version, point.value)
            if point.dist
            else (point.name, "", point.value)
            for point in importlib.metadata.entry_points(group=PROJECT)
        ]
    return _SCANS[state]


def take_scan(plugins: list[InstalledPlugin]) -> None:
    """Use what another rank has found."""
    _SCANS[_import_path_state()] = plugins


def is_live_object(digest: Any) -> bool:
    """Whether a value of a fingerprint stands for a plugin that was passed as an object."""
    return isinstance(digest, str) and digest.startswith(_LIVE_OBJECT)


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _run_file(path: Path, code: bytes, digest: str) -> types.ModuleType:
    """Run the very bytes that were hashed; an import might use stale bytecode."""
    name = "fgsmpi_job_plugin_" + hashlib.sha256(os.fsencode(f"{path.resolve()} {digest}")).hexdigest()[:16]
    if name not in sys.modules:
        module = sys.modules[name] = types.ModuleType(name)
        module.__file__ = str(path)
        folder = path.resolve().parent
        sys.path.append(str(folder))
        try:
            exec(compile(code, path, "exec"), module.__dict__)
        except BaseException:
            del sys.modules[name]
            raise
        finally:
            sys.path.remove(str(folder))
    return sys.modules[name]


def _neighbours(plugin: Path) -> list[Path]:
    """The files beside a plugin file that it imports, directly or through each other."""
    found, pending = [], [plugin]
    while pending:
        for node in ast.walk(ast.parse(pending.pop().read_bytes())):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for name in [node.module] if isinstance(node, ast.ImportFrom) else names:
                path = plugin.resolve().with_name(f"{name}.py")
                if path.is_file() and path not in found:
                    found.append(path)
                    pending.append(path)
    return found


def _check_hook_names(manager: pluggy.PluginManager, plugin: Any) -> None:
    hooks = [f"{PROJECT}_{family}" for family in FAMILIES]
    marked = [caller.name for caller in manager.get_hookcallers(plugin) or []]
    for name in marked:
        if name not in hooks:
            raise ValueError(f"{name} is not a hook. {suggestion(name, hooks)}")
    for name in hooks:
        if hasattr(plugin, name) and name not in marked:
            raise ValueError(f"{name} lacks the decorator @fgsmpi.hookimpl.")
    if not marked:
        raise ValueError(f"it has none of the hooks {', '.join(hooks)}.")


def _as_mapping(kinds: Any) -> Mapping[str, Any]:
    if not isinstance(kinds, Mapping):
        raise TypeError("a hook must return a dict from kind names to Options classes.")
    return kinds


def _entry(family: str, kind: str, options: Any, source: str) -> Entry:
    base = ObservableOptions if family == "observables" else Options
    if not (isinstance(kind, str) and isinstance(options, type) and issubclass(options, base)):
        raise TypeError(f"the kind {kind!r} must be a subclass of fgsmpi.{base.__name__}.")
    return Entry(family, kind, options, source)
