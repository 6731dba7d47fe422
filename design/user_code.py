"""Run a Python file that the user names on the command line, as ``FILE.py`` or ``FILE.py:name``."""

import runpy
from pathlib import Path
from typing import Any

from hal.common.errors import InputError

#: No module has this name, so what the file defines travels to workers by value.
MODULE = "<user file>"


def names_code(reference: str) -> bool:
    return reference.endswith(".py") or ".py:" in reference


def split_reference(reference: str) -> tuple[str, str]:
    """Return the file, and the name asked for (which may be empty)."""
    file, _, name = reference.rpartition(":") if ".py:" in reference else (reference, "", "")
    return file, name


def run_file(reference: str) -> tuple[dict[str, object], str, str]:
    """Return what the file defines, the file, and the name asked for."""
    file, name = split_reference(reference)
    if not Path(file).is_file():
        raise FileNotFoundError(f"There is no file {file}.")
    try:
        return runpy.run_path(file, run_name=MODULE), file, name
    except Exception as error:
        raise InputError(f"{file} could not be run: {type(error).__name__}: {error}") from error


def load_object(reference: str) -> Any:
    from hal.common.checks import suggest  # loads NumPy, which the commands' help does without

    namespace, file, name = run_file(reference)
    if name not in namespace:
        public = [key for key in namespace if not key.startswith("_")]
        raise InputError(
            f"Name something that {file} defines, as {file}:NAME. {suggest(name, public)}"
        )
    return namespace[name]
