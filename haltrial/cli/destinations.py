"""Check, before any work, where a command's files will go."""

from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote

from design.user_code import names_code, split_reference
from hal.common.errors import InputError

_PICTURES = (".png", ".svg", ".pdf", ".jpg")
_DATABASE_ENDINGS = (".db", ".sqlite", ".sqlite3", ".trial")


def is_database(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(15) == b"SQLite format 3"


def _is_same(one: Path, other: Path) -> bool:
    if one.exists() and other.exists():
        return one.samefile(other)
    return str(one.resolve()).casefold() == str(other.resolve()).casefold()  # as some disks do


def check_outputs(outputs: Mapping[str, Path | None], *inputs: Path | str | None) -> None:
    """Refuse a file that cannot be written, or that would destroy an input or another output.

    ``outputs`` are by flag. An input is a path, or a flag's value that may name a file.
    """
    sources = [
        Path(split_reference(given)[0] if isinstance(given, str) and names_code(given) else given)
        for given in inputs
        if given is not None
    ]
    earlier: dict[str, Path] = {}
    for flag, path in outputs.items():
        if path is None:
            continue
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{flag} {path} must name a file in a folder that exists.")
        # SQLite would take a file with the journal's name for an unfinished write, and delete it.
        if is_database(path.with_name(path.name.removesuffix("-journal") or path.name)) or (
            path.is_file() and any(_is_same(path, source) for source in sources)
        ):
            raise InputError(f"{flag} {path} would overwrite your data. Choose another name.")
        for other_flag, other in earlier.items():
            if _is_same(path, other):
                raise InputError(f"{other_flag} and {flag} both name {path}. Give each its own.")
        if flag == "--plot" and path.suffix.lower() not in _PICTURES:
            raise InputError(f"{flag} {path} must end in .png, .svg, .pdf or .jpg.")
        earlier[flag] = path


def page_beside(trial: Path, participant: str | None = None) -> Path:
    """Name a page so that no other trial in its folder, or participant, has the same one."""
    ending = ".html" if participant is None else f"@{quote(participant, safe='')}.html"
    namesakes = (trial.with_suffix(ending) for ending in ("", *_DATABASE_ENDINGS))
    is_alone = trial.suffix in _DATABASE_ENDINGS and sum(map(Path.is_file, namesakes)) == 1
    return trial.with_name((trial.stem if is_alone else trial.name) + ending)
