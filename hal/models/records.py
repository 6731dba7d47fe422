"""Stored forms of the parts of a fit, which saved models and trial files share.

`msgspec` checks a record's types. Its ``read`` checks all else that the kernels take on trust.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Literal, Self, TypeAlias

import msgspec
import numpy as np

from hal.basis.terms import Terms
from hal.common.arrays import Floats
from hal.common.errors import DamagedFileError
from hal.models.function import FittedFunction

Index: TypeAlias = Annotated[int, msgspec.Meta(ge=0, lt=2**62)]
Matrix: TypeAlias = list[list[float]]


class Record(msgspec.Struct, forbid_unknown_fields=True, frozen=True):
    """The base of stored records."""


def to_json(content: object) -> str:
    """Write records. Floats are written in full, so they read back exactly."""
    return json.dumps(msgspec.to_builtins(content), allow_nan=False)


def require(holds: bool | np.bool_, what: str) -> None:
    if not holds:
        raise ValueError(what)


@contextmanager
def reading(source: str, remedy: str) -> Iterator[None]:
    """Report whatever goes wrong with stored content as damage to ``source``."""
    try:
        yield
    except (
        msgspec.ValidationError,
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        how = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
        raise DamagedFileError(f"{source} is damaged ({how}). {remedy}") from error


def read_floats(name: str, values: Sequence[float | Sequence[float]], *shape: int) -> Floats:
    """Return finite numbers of this shape."""
    array = np.array(values, float)
    require(array.shape == shape or array.shape == (0,) == shape[:1], f"{name} has the wrong size")
    require(np.isfinite(array).all(), f"{name} is not finite")
    return array.reshape(shape)


class TermsRecord(Record, frozen=True):
    feature: list[list[Annotated[int, msgspec.Meta(ge=-1)]]]
    order: list[list[Literal[0, 1, 2]]]
    knot: Matrix
    straight: list[bool]
    span: list[Annotated[float, msgspec.Meta(gt=0)]]

    @classmethod
    def of(cls, terms: Terms) -> Self:
        return cls(*(array.tolist() for array in terms))

    def read(self, n_features: int) -> Terms:
        shape = (len(self.straight), len(self.feature[0]) if self.straight else 1)
        feature = read_floats("feature", self.feature, *shape)
        order = read_floats("order", self.order, *shape)
        require(
            (feature < n_features).all() and not order[feature < 0].any(),
            "its terms do not match its columns",
        )
        return Terms(
            feature.astype(np.int64),
            order.astype(np.int64),
            read_floats("knot", self.knot, *shape),
            np.array(self.straight, bool),
            read_floats("span", self.span, n_features),
        )


class FunctionRecord(Record, frozen=True):
    terms: TermsRecord
    coef: list[float]  # the intercept first

    @classmethod
    def of(cls, function: FittedFunction) -> Self:
        return cls(TermsRecord.of(function.terms), [function.intercept, *function.coef.tolist()])

    def read(self, n_features: int) -> FittedFunction:
        coef = read_floats("coef", self.coef, 1 + len(self.terms.straight))
        return FittedFunction(self.terms.read(n_features), coef[1:], float(coef[0]))
