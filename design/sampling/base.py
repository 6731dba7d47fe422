"""What a sampler is given, and what it answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hal.blip.learner import Learner
from hal.blip.nuisance import Observations, forward_arms, pseudo_outcome
from hal.common.arrays import Floats


@dataclass(frozen=True)
class Evidence:
    """The randomised steps so far.

    Attributes
    ----------
    features : (n_steps, n_features) array
        Each step's context as numbers, named by ``names``.
    treatment, propensity, outcome : (n_steps,) arrays
        The outcome is rescaled to [0, 1] with larger better, and is NaN if it is not known.
    """

    features: Floats
    names: list[str]
    treatment: Floats
    propensity: Floats
    outcome: Floats
    _learner: Learner = field(repr=False)

    @property
    def _data(self) -> Observations:
        return Observations(self.features, self.treatment, self.outcome, [*self.names, "treatment"])

    def pseudo_outcome(self) -> Floats:
        """Return the doubly robust pseudo-outcome, which is NaN where the outcome is."""
        arms = np.nan_to_num(forward_arms(self._data, self._learner), nan=0.5)
        values = pseudo_outcome(self.outcome, self.treatment, self.propensity, arms)
        return np.where(np.isnan(self.outcome), np.nan, values)


class Step(NamedTuple):
    """The step to be randomised."""

    number: int  # from 1
    features: Floats  # (1, n_features), with the columns of the evidence last learnt from
    context: Callable[[], pd.DataFrame]  # the same as a one-row table, built on request


class Choice(NamedTuple):
    """A probability of treating, and the blip and interval behind it on the evidence's scale."""

    probability: float
    blip: float | None = None
    lower: float | None = None
    upper: float | None = None


class Sampler(ABC):
    """Decides each step's probability of treatment. It keeps no state, so trials can share one."""

    #: The scikit-learn estimator behind `Evidence.pseudo_outcome`, or None for HAL.
    learner: Any = None

    @abstractmethod
    def learn(self, evidence: Evidence) -> Any:
        """Return a model for `choose`. If this raises, the trial keeps its last model."""

    @abstractmethod
    def choose(self, model: Any, step: Step) -> Choice:
        """Return a probability strictly between 0 and 1."""
