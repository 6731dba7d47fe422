"""The chain of migrations behind a stored format."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from hal.common.errors import DamagedFileError, InputError

Stored = TypeVar("Stored")


@dataclass(frozen=True)
class Format(Generic[Stored]):
    """A format whose first migration turns version 1 into version 2, in place, and so on."""

    migrations: Sequence[Callable[[Stored], None]]

    @property
    def version(self) -> int:
        return 1 + len(self.migrations)

    def check(self, version: object, source: str) -> int:
        """Refuse a version that no migration starts from."""
        if type(version) is not int or version < 1:
            raise DamagedFileError(
                f"{source} is damaged: its format version is {version!r}. Restore it from a backup."
            )
        if version > self.version:
            raise InputError(
                f"{source} has format version {version}, and this release reads versions up to "
                f"{self.version}. Upgrade haltrial."
            )
        return version

    def migrate(self, stored: Stored, version: int) -> None:
        for migration in self.migrations[version - 1 :]:
            migration(stored)
