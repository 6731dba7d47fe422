"""The built-in scenarios whose people differ from each other."""

import copy
import math
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np

from design.study.built_in import Crossing
from design.study.scenario import Row, Scenario


class Shared(Crossing):
    """Treatment helps at high stress and harms at low, by nearly the same for everyone."""

    _SPREAD: ClassVar = 0.04  # the most by which a person's blip is shifted, and tilted
    level = shift = tilt = 0.0

    def recruit(self, rng: np.random.Generator) -> Self:
        person = copy.copy(self)
        person.level = rng.uniform(-0.12, 0.12)
        person.shift, person.tilt = rng.uniform(-self._SPREAD, self._SPREAD, 2).tolist()
        return person

    def common(self, stress: float) -> float:
        """Return the blip that people share, for stress from -1 to 1."""
        return 0.05 + 0.2 * stress

    def blip(self, now: Row) -> float:
        stress = float(now["stress"]) / 5 - 1
        return self.common(stress) + self.shift + self.tilt * stress

    def mean(self, past: Sequence[Row], now: Row, treatment: int) -> float:
        last = past[-1]["outcome"] if past else 0.5
        usual = 0.48 + 0.1 * (last - 0.5) - 0.01 * (now["stress"] - 5) + 0.04 * now["weekend"]
        return float(usual + self.level + (treatment - 0.5) * self.blip(now))


class PartlyShared(Shared):
    """As shared, but people differ by about as much as the situations do."""

    _SPREAD = 0.13


class SharedNonlinear(Shared):
    """Treatment helps at middling stress and harms at either end, for everyone."""

    def common(self, stress: float) -> float:
        return 0.03 + 0.25 * math.cos(math.pi * stress)


class Opposed(Shared):
    """Where treatment helps half of the people, it harms the others."""

    sign = 1.0

    def recruit(self, rng: np.random.Generator) -> Self:
        person = super().recruit(rng)
        person.sign = float(rng.choice([-1, 1]))
        return person

    def blip(self, now: Row) -> float:
        return 1.5 * self.sign * super().blip(now)


COHORT_SCENARIOS: dict[str, type[Scenario]] = {
    "shared": Shared,
    "partly-shared": PartlyShared,
    "opposed": Opposed,
    "shared-nonlinear": SharedNonlinear,
}
