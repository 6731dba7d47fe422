"""A digest of a study's settings and code, which decides whether kept draws are reused."""

import functools
import hashlib
import sys
import types
from pathlib import Path

import joblib

from design.release import PACKAGES, release

_LIBRARIES = frozenset({"site-packages", "dist-packages"})
_BOOKKEEPING = frozenset(
    {
        "__dict__",
        "__weakref__",
        "__module__",
        "__slotnames__",
        "_abc_impl",
        "__dataclass_fields__",
        "__dataclass_params__",
        "__annotations__",
    }
)


def fingerprint(settings: object) -> str:
    return hashlib.sha256(repr([release(), _describe(settings, {})]).encode()).hexdigest()[:32]


def _is_installed(module: str | None) -> bool:
    """Say whether a module is ours or a library's, and so is known by its name."""
    root = (module or "").partition(".")[0]
    file = getattr(sys.modules.get(root), "__file__", None) or ""
    return (
        root in (*PACKAGES, "haltrial")
        or root in sys.stdlib_module_names
        or (root != "__main__" and not _LIBRARIES.isdisjoint(Path(file).parts))
    )


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(item) for item in code.co_consts if isinstance(item, types.CodeType))
    return set(code.co_names).union(*inner)


def _describe(value: object, seen: dict[int, tuple[int, object]]) -> object:
    """Follow a user's classes and functions into the code, constants and globals that they use."""
    if value is None or isinstance(value, str | bytes | int | float):
        return value
    if isinstance(value, list | tuple):
        return [_describe(item, seen) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(repr(_describe(item, dict(seen))) for item in value)
    if isinstance(value, dict):
        return _describe([item for item in value.items() if item[0] not in _BOOKKEEPING], seen)
    if id(value) in seen:
        return seen[id(value)][0]
    seen[id(value)] = (len(seen), value)
    return _describe(_parts(value), seen)


def _parts(value: object) -> object:
    if isinstance(value, types.ModuleType):
        names = {name: item for name, item in vars(value).items() if not name.startswith("__")}
        return value.__name__ if _is_installed(value.__name__) else names
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, type):
        named = [value.__module__, value.__qualname__]
        return (
            named
            if _is_installed(value.__module__)
            else [value.__qualname__, value.__bases__, dict(vars(value))]
        )
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        if _is_installed(value.__module__):
            return [
                value.__module__,
                value.__qualname__,
                cells,
            ]
        used = {
            name: value.__globals__[name]
            for name in sorted(_names(value.__code__))
            if name in value.__globals__
        }
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, used]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType | staticmethod | classmethod):
        return [value.__func__, getattr(value, "__self__", None)]
    if isinstance(value, property):
        return value.fget
    if type(value).__module__.partition(".")[0] in ("numpy", "pandas", "scipy"):
        return joblib.hash(value)
    # What cannot be looked into is known by its repr; if that holds an address, nothing is reused.
    return [type(value), vars(value)] if hasattr(value, "__dict__") else repr(value)
