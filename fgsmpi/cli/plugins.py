"""fgs-mpi plugins [KIND]"""

import argparse
import inspect
from pathlib import Path

from fgsmpi import JobError
from fgsmpi.common.formatting import aligned
from fgsmpi.errors import suggestion
from fgsmpi.plugin_api.key_types import shown
from fgsmpi.plugin_api.options import same_name
from fgsmpi.plugin_api.registry import FAMILIES, Entry, Registry

_TABLE_NAMES = {"initial": "samplers", "observe": "observables"}


def main(options: argparse.Namespace) -> int:
    registry = Registry()
    for name in options.plugin:
        registry.add_named(name, Path.cwd())
    wanted = _TABLE_NAMES.get(options.kind, options.kind or "")
    families = [family for family in FAMILIES if not wanted or wanted.lower() in (family, family[:-1])]
    named = [entry for entry in registry.entries if same_name(entry.kind, wanted)]
    if not families and not named:
        advice = suggestion(wanted, [*FAMILIES, *(entry.kind for entry in registry.entries)])
        raise JobError(" Note that ".join([f"{wanted} is not a known kind. {advice}", *registry.broken]))
    for family in families:
        print(f"{family}:")
        for entry in (entry for entry in registry.entries if entry.family == family):
            keys = [field.alias or name for name, field in entry.options.model_fields.items()]
            print(f"  {_heading(entry, registry)}\n      keys: {', '.join(keys) or 'none'}")
    for entry in named:
        rows = [
            [
                f"  {field.alias or name}",
                "required" if field.is_required() else _default(field.get_default(call_default_factory=True)),
                field.description or "",
            ]
            for name, field in entry.options.model_fields.items()
        ]
        print(f"{_heading(entry, registry)}\n{aligned([['  key', 'default', 'meaning'], *rows])}")
    for problem in registry.broken:
        print(f"error: {problem}")
    return 0


def _default(value: object) -> str:
    return "" if value is None or value == {} else shown(value)


def _heading(entry: Entry, registry: Registry) -> str:
    summary = inspect.cleandoc(entry.options.__doc__ or "").partition("\n")[0]
    claims = registry.claims(entry.family, entry.kind)
    rivals = [other.source for other in claims if other is not entry]
    clash = f"\n      error: {entry.kind} is claimed by both {entry.source} and {rivals[0]}" if rivals else ""
    if entry not in claims:
        clash = f"\n      not in use, because {rivals[0]} has a kind of this name"
    return f"{entry.kind} ({f'{entry.source} {registry.versions[entry.source]}'.strip()}): {summary}{clash}"
