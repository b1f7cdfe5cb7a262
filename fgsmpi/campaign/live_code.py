"""Tell whether a class that lives in memory, as in a notebook, is still the same."""

import hashlib
import inspect
import pickle
import types
import uuid
from collections.abc import Iterator
from typing import Any


def code_digest(root: type) -> str:
    """Of the class, and of the functions, classes and data of its own module that its code names.

    Other modules count by name. Data that does not pickle gives a digest that never comes again.
    """
    seen: set[Any] = set()

    def parts(item: Any) -> Iterator[Any]:
        item = (
            getattr(item, "__wrapped__", None) or getattr(item, "fget", None) or getattr(item, "func", item)
        )
        if isinstance(item, types.ModuleType):
            yield item.__name__
        elif isinstance(item, type | types.FunctionType):
            yield item.__module__, item.__qualname__
            if item.__module__ == root.__module__ and item not in seen:
                seen.add(item)
                for member in _members(item):
                    yield from parts(member)
        elif isinstance(item, types.CodeType):
            yield item.co_code, item.co_names
            for constant in item.co_consts:
                yield from parts(constant)
        elif type(item).__module__ == root.__module__ and hasattr(item, "__dict__"):
            yield from (*parts(type(item)), _pickled(vars(item)))
        else:
            yield _pickled(sorted(map(repr, item)) if isinstance(item, frozenset) else item)

    return hashlib.sha256(repr(list(parts(root))).encode()).hexdigest()


def _members(item: Any) -> list[Any]:
    if isinstance(item, type):
        # Python and pydantic keep their own books in a class too.
        own = [
            value
            for name, value in vars(item).items()
            if inspect.isfunction(value) or not name.startswith(("__", "_abc_", "model_"))
        ]
        return [*item.__bases__, *own]
    named = [item.__globals__[name] for name in _names(item.__code__) if name in item.__globals__]
    enclosed = [cell.cell_contents for cell in item.__closure__ or () if cell != types.CellType()]
    return [item.__code__, item.__defaults__, item.__kwdefaults__, *named, *enclosed]


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names(inner)


def _pickled(value: Any) -> bytes:
    try:
        return pickle.dumps(value)
    except Exception:
        return uuid.uuid4().bytes
