"""The blip models that the built-in samplers learn, made for one row at a time."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from design.sampling.base import Evidence
from hal import HALBlip, HALRegressor
from hal.blip.learner import MOST_PAIRED, Learner, Regression, quick_settings
from hal.common.arrays import Floats
from hal.common.errors import InputError
from hal.loading import from_document
from hal.models import saving

_RESAMPLES = 100


@dataclass(frozen=True)
class OutcomeBlip:
    """The difference between an outcome model's two arms."""

    regression: Regression

    def blip(self, features: Floats) -> float:
        untreated, treated = self.regression.arms(features)[:, 0]
        return float(treated - untreated)


@dataclass(frozen=True)
class DirectBlip:
    """Any learner's regression of the pseudo-outcome."""

    regression: Regression

    def blip(self, features: Floats) -> float:
        return float(self.regression(features)[0])


@dataclass(frozen=True)
class UncertainBlip:
    """A `HALBlip`, without the input checks that a trial has already made."""

    fit: HALBlip

    def blip(self, features: Floats) -> float:
        model = self.fit.regressor_
        return float(model.intercept_ + model._terms.combine(features, model.coef_)[0])

    def centre_and_error(self, features: Floats) -> tuple[float, float]:
        (spread,) = self.fit._spreads.values()
        values = spread.terms.evaluate(features)[:, 0]
        scaled = spread.root[:, 0] + spread.root[:, 1:].dot(values)
        return float(spread.coef[0] + spread.coef[1:].dot(values)), spread.pool(
            math.sqrt(scaled.dot(scaled))
        )

    def chance_positive(self, features: Floats) -> float:
        """Return the share of bootstrap blips above zero, counting a tie as half."""
        resamples, values = self.fit._resamples, self.fit.regressor_._terms.evaluate(features)[:, 0]
        return (
            float(
                np.sign(resamples[:, 0] + resamples[:, 1:].dot(values)).sum() / len(resamples) + 1
            )
            / 2
        )


@dataclass(frozen=True)
class EnsembleBlip:
    """The mean of an interval's centre and some outcome models' blips."""

    direct: UncertainBlip
    others: tuple[OutcomeBlip, ...]

    def centre_and_error(self, features: Floats) -> tuple[float, float]:
        centre, error = self.direct.centre_and_error(features)
        return (centre + sum(own.blip(features) for own in self.others)) / (
            1 + len(self.others)
        ), error


def _known(evidence: Evidence) -> tuple[Floats, Floats, Floats]:
    known = ~np.isnan(evidence.outcome)
    return evidence.features[known], evidence.pseudo_outcome()[known], evidence.propensity[known]


def learn_uncertain(
    evidence: Evidence, method: str | None, weighted: bool = False
) -> UncertainBlip:
    features, values, propensity = _known(evidence)
    fit = HALBlip(
        max_degree=2 if features.shape[1] <= MOST_PAIRED else "auto",
        interval_methods=[method] if method else [],
        n_bootstrap=_RESAMPLES,
        **quick_settings(len(values)),
    )
    return UncertainBlip(
        fit.fit_pseudo_outcome(
            features, values, propensity * (1 - propensity) if weighted else None
        )
    )


def learn_ensemble(evidence: Evidence) -> EnsembleBlip:
    learners = (evidence._learner, Learner(None, 0, splines=True))
    others = tuple(OutcomeBlip(evidence._data.fit(learner)) for learner in learners)
    return EnsembleBlip(learn_uncertain(evidence, "undersmoothed", weighted=True), others)


def learn_point(
    evidence: Evidence, rule_from: str, learner: Any
) -> OutcomeBlip | DirectBlip | UncertainBlip:
    if rule_from == "outcome":
        return OutcomeBlip(evidence._data.fit(evidence._learner))
    if learner is None:
        return learn_uncertain(evidence, None)
    return DirectBlip(Learner(learner, 0).fit(*_known(evidence)[:2], evidence.names))


def write_model(model: OutcomeBlip | UncertainBlip | EnsembleBlip) -> dict[str, Any]:
    """Describe a HAL model in JSON's types. A protocol file can name no other kind."""
    if isinstance(model, EnsembleBlip):
        return {"ensemble": [write_model(model.direct), *map(write_model, model.others)]}
    if isinstance(model, UncertainBlip):
        return {"blip": saving.document(model.fit)}
    fit, kept = model.regression.model, model.regression.kept
    return (
        {"constant": fit}
        if kept is None
        else {"outcome": saving.document(fit), "kept": kept.tolist()}
    )


def read_model(content: dict[str, Any], source: str) -> Any:
    if "ensemble" in content:
        direct, *others = (read_model(own, source) for own in content["ensemble"])
        return EnsembleBlip(direct, tuple(others))
    if "constant" in content:
        return OutcomeBlip(Regression(float(content["constant"])))
    fit = from_document(content.get("blip") or content.get("outcome"), source)
    if isinstance(fit, HALBlip):
        return UncertainBlip(fit)
    if not isinstance(fit, HALRegressor) or len(content["kept"]) != fit.n_features_in_:
        raise InputError(f"{source} is damaged. Restore it from a backup.")
    return OutcomeBlip(Regression(fit, kept=np.array(content["kept"])))
