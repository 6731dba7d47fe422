"""What happens in a trial. Its whole state is the list of its events."""

from dataclasses import dataclass
from typing import Any, NamedTuple

ASSIGN, RECORD, CORRECT, REFIT, FAILED_REFIT = (
    "assign",
    "record",
    "correct",
    "refit",
    "failed_refit",
)


class Event(NamedTuple):
    kind: str
    step: int
    content: dict[str, Any]
    model: Any = None  # of a refit


@dataclass(frozen=True)
class Assignment:
    """One step's treatment.

    Attributes
    ----------
    step
        Counted from 1.
    treatment, propensity
        The draw, and its probability of being 1. An unavailable step has 0 and None.
    blip, lower, upper
        The sampler's estimate and interval on the outcome's own scale, where it has them. The
        interval is at the sampler's ``level`` (95% if it has none), and steers rather than reports.
    notice
        Something the caller should be told, such as a failed refit.
    """

    step: int
    available: bool
    treatment: int
    propensity: float | None
    blip: float | None
    lower: float | None
    upper: float | None
    notice: str | None


@dataclass(frozen=True)
class Verification:
    """The result of replaying a trial. ``mismatch`` describes the first one, at ``step``."""

    n_steps: int
    n_failed_refits: int
    step: int | None = None
    mismatch: str | None = None

    @property
    def ok(self) -> bool:
        """Whether everything matched."""
        return self.mismatch is None
