"""Write api.md from the docstrings: ``python docs/make_api.py``."""

import importlib
import inspect
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

PACKAGES = ("hal", "tmle", "design", "haltrial")
INTRODUCTION = """# API reference

The names below are the public interface; `import haltrial` offers them all. The modules
inside the packages may change. This page is written by `python docs/make_api.py`.
"""


def _is_ours(owner: Any) -> bool:
    return owner.__module__.partition(".")[0] in PACKAGES


def _signature(name: str, function: Any) -> str:
    parameters = [
        own.replace(annotation=inspect.Parameter.empty)
        for own in inspect.signature(function).parameters.values()
        if own.name not in ("self", "cls") and not own.name.startswith("_")
    ]
    call = f"{name}{inspect.Signature(parameters)}"
    return textwrap.fill(call, 100, subsequent_indent="    ", break_long_words=False)


def _entry(name: str, thing: Any, called: bool) -> str:
    head = _signature(name, thing) if called else name
    return f"{head}\n{textwrap.indent(inspect.cleandoc(thing.__doc__), '    ')}"


def _members(name: str, kind: type) -> Iterator[str]:
    members: dict[str, Any] = {}
    for owner in filter(_is_ours, reversed(kind.__mro__)):
        members |= vars(owner)
    for key, member in members.items():
        member = getattr(member, "__func__", member)
        called = inspect.isfunction(member)
        wanted = called or isinstance(member, property | cached_property)
        if (
            wanted
            and not key.startswith("_")
            and (member.__doc__ or "Internal:")[:9] != "Internal:"
        ):
            yield _entry(f"{name}.{key}", member, called)


def render() -> str:
    parts = [INTRODUCTION]
    for package in map(importlib.import_module, PACKAGES):
        parts.append(f"## {package.__name__}\n\n{package.__doc__}\n")
        for name in package.__all__:
            thing = getattr(package, name)
            if thing.__module__.partition(".")[0] != package.__name__:
                continue
            is_class = inspect.isclass(thing)
            entries = [_entry(name, thing, not (is_class and issubclass(thing, BaseException)))]
            entries += _members(name, thing) if is_class else []
            parts.append(f"### {name}\n\n```text\n" + "\n\n".join(entries) + "\n```\n")
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(render(), encoding="utf-8")
