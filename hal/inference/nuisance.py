"""The models of the outcome, of the treatment and of being observed, and the weights they give."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit
from sklearn.base import BaseEstimator

from hal.common.arrays import Booleans, Floats, Integers, RowChoice
from hal.common.errors import InferenceWarning
from hal.common.text import counted
from hal.inference import variance
from hal.inference.arms import CONTROL, with_floors
from hal.inference.confounding import adjust, compares_within, level_inflation
from hal.inference.estimate import Estimate
from hal.inference.learner import Learner
from hal.inference.lines import calibrate, fit_lines
from hal.inference.rows import Observations, group_means
from hal.inference.scores import Scores
from hal.inference.splits import Folds, Split

#: Estimated probabilities that are divided by stay this far from zero, so that no row counts for
#: over 40. It is the usual bound in TMLE.
SMALLEST_PROBABILITY = 0.025
# An arm that is rare in all rows is no fluke of the fit, so a row may also count for this many
# times its arm's usual weight.
_MOST_UNUSUAL = 4
# Limited weights may leave this over √n of the rows to the outcome model. Even if that model were
# off there by a whole standard deviation, an effect's bias would be a fifth of its standard error.
_HARMLESS = 0.4
_STEEPEST = 10.0  # log odds from a predicted 0 to a predicted 1, which is 0.7% to 99.3%


@dataclass(frozen=True)
class Nuisance:
    """Rows, all with their probabilities, and what the models predict for them.

    A *rule* is each arm's chance of being given, by arm and row. The difference of two rules serves
    too, and gives the difference of their values.
    """

    rows: Observations
    predicted: Floats  # by arm: the outcome Q, or NaN if no outcome came earlier
    seen: Floats  # by arm: the probability that the outcome is observed
    stated: bool = True  # whether the probabilities of treatment were given, and not estimated
    inflation: float = 1.0  # of a standard error from the residuals, for what Q has absorbed
    completed: Floats | None = None  # the outcomes, if `complete` has made up for the missing ones
    notes: tuple[str, ...] = ()  # on probabilities that were limited
    balance: Floats | float = 1.0  # by arm: its size over the size expected, if that is divided out

    def take(self, rows: RowChoice) -> "Nuisance":
        return replace(
            self,
            rows=self.rows.take(rows),
            predicted=self.predicted[:, rows],
            seen=self.seen[:, rows],
            completed=None if self.completed is None else self.completed[rows],
        )

    def compared(self, treated: Booleans, control: Booleans) -> tuple[Integers, "Nuisance"]:
        """As `Observations.compared`. Within a set, arms count by their probabilities."""
        kept, rows = self.rows.compared(treated, control)
        part = self.take(kept)

        def merged(by_arm: Floats) -> Floats:
            chance = part.rows.probability
            return np.array([np.average(by_arm[x], 0, chance[x]) for x in (control, treated)])

        predicted, seen = merged(part.predicted), merged(part.seen)
        return kept, replace(part, rows=rows, predicted=predicted, seen=seen, balance=1.0)

    @property
    def outcome(self) -> Floats:
        return self.rows.y if self.completed is None else self.completed

    def with_line(self, own_levels: bool = False) -> "Nuisance":
        """Add to Q what least squares on all rows finds, as in an analysis of covariance.

        Q itself keeps all, half or none of its weight, whichever then predicts best. With
        ``own_levels``, the mean residual of a person's other rows is one more covariate.
        """
        rows, expected = self.rows, self.expected
        seen = rows.observed
        counts = rows.given[:, seen].sum(axis=1)
        if counts.min() < 2:
            return self
        X = rows.X
        if own_levels and rows.n_people > 1:
            residual = np.nan_to_num(rows.y - rows.taken(expected))
            own = residual / np.bincount(rows.participant)[rows.participant]
            X = np.column_stack([X, group_means(residual, rows.participant) - own])
        shares = np.array([1.0, 0.5, 0.0])
        targets = rows.y - np.outer(shares, rows.taken(expected))
        lines = fit_lines(X[seen], rows.treatment[seen], targets[:, seen])
        share, line = min(zip(shares, lines, strict=True), key=lambda pair: pair[1].risk)
        # The arms' own sizes now count, and not the sizes that their probabilities lead to expect.
        plain = replace(self, balance=1.0)
        balance = (rows.given * plain.weights(np.ones((len(counts), 1)))).mean(
            axis=1, keepdims=True
        )
        predicted = share * expected + line(X)
        return replace(self, predicted=predicted, inflation=line.inflation, balance=balance)

    def guessing(self, guess: float) -> "Nuisance":
        """Put a number in place of each prediction that could not be made."""
        return replace(self, predicted=np.nan_to_num(self.predicted, nan=guess))

    @property
    def expected(self) -> Floats:
        """Q, with the middle of the outcome's range where there is no prediction.

        For a skewed outcome that is far from any usual value, so it is kept between the quartiles.
        """
        guess = sum(self.rows.bounds) / 2
        if np.isnan(self.predicted).any() and not self.rows.is_binary:
            guess = np.clip(guess, *np.nanquantile(self.rows.y, [0.25, 0.75]))
        return self.guessing(guess).predicted

    def clever(self, rule: Floats) -> Floats:
        """Return by arm the weight H that its outcome gets: rule / (probability × seen)."""
        return rule / self.rows.probability / self.seen / self.balance

    def weights(self, rule: Floats) -> Floats:
        """Return H for the arm given, and 0 where the outcome is missing."""
        return self.rows.taken(self.clever(rule)) * ~np.isnan(self.outcome)

    def scores(self, rule: Floats, expected: Floats | None = None) -> Scores:
        """Return the doubly robust scores of a rule's mean outcome: Σ rule × Q, and H (Y − Q)."""
        expected = self.expected if expected is None else expected
        weights = self.weights(rule)
        residual = np.nan_to_num(self.outcome - self.rows.taken(expected))
        return Scores((rule * expected).sum(axis=0), weights * residual, weights)

    def blip(self, arm: int = 1) -> Scores:
        """Return an arm's scores against the control. Their total is the paper's pseudo-outcome."""
        return self.scores(self.rows.only(arm) - self.rows.only(CONTROL))

    def precision(self, arm: int = 1) -> Floats:
        """Return the inverse variance of that pseudo-outcome, up to a factor."""
        return 1 / self.clever(self.rows.only(arm) + self.rows.only(CONTROL)).sum(axis=0)

    def martingale(self, scores: Scores) -> Estimate:
        """Return the scores' mean, with `variance.martingale` of these rows' residuals."""
        residual = self.rows.y - self.rows.taken(self.predicted)
        return variance.martingale(scores, residual, self.rows.is_binary, self.inflation)

    def with_few_rows(self, clustered: Estimate, scores: Scores) -> Estimate:
        """Give a clustered estimate the `martingale`'s limits, where few rows carry the weight."""
        small = self.martingale(scores)
        if small.degrees_of_freedom >= min(variance.AMPLE_ROWS, clustered.degrees_of_freedom):
            return clustered
        return replace(small, std_error=max(small.std_error, clustered.std_error))


def fit_nuisance(
    rows: Observations,
    split: Split,
    learner: Learner,
    propensity_model: BaseEstimator | None = None,
    own_levels: bool = True,
) -> Nuisance:
    """Fit every model that an analysis needs.

    Probabilities that were not stated are estimated by `confounding.adjust`, which fits the outcome
    too. It makes its own folds, as a series' early fits are too rough to remove confounding. With
    ``own_levels``, it allows for each person's level and chance of treatment.
    """
    seen, notes = _chance_observed(rows, learner.seed)
    if rows.has_probability:
        return Nuisance(rows, split.predict(rows, learner), seen, notes=notes)
    within = own_levels and compares_within(rows)
    chance, predicted = adjust(rows, learner, propensity_model, within)
    lowest = np.minimum(SMALLEST_PROBABILITY, rows.given.mean(axis=1) / _MOST_UNUSUAL)
    notes += _report_limit("probability of treatment", chance, lowest[:, None])
    rows = replace(rows, probability=with_floors(chance, lowest[:, None]))
    inflation = 1.0
    if within:
        known = rows.take(rows.observed)
        inflation = float(np.mean([level_inflation(known, x) for x in range(1, len(rows.arms))]))
    return Nuisance(rows, predicted, seen, stated=False, inflation=inflation, notes=notes)


def complete(rows: Observations, learner: Learner) -> Nuisance:
    """Model outcomes that are missing at random given more than the treatment's own context.

    ``rows.X`` holds all that they depend on. The result's ``completed`` outcomes are
    ``m + observed / seen × (Y − m)``, which are unbiased if either model is right.
    """
    certain = replace(rows, probability=np.ones_like(rows.probability))
    fitted = fit_nuisance(certain, Folds(), learner)
    return replace(fitted, completed=fitted.scores(rows.given).total)


def _chance_observed(rows: Observations, seed: int) -> tuple[Floats, tuple[str, ...]]:
    """Estimate, by arm and from the other folds, the probability that each outcome is observed."""
    if rows.observed.all():
        return np.ones_like(rows.probability), ()
    indicators = replace(rows, y=rows.observed.astype(float))
    scores = Folds(strata=indicators.y).predict(indicators, Learner(None, seed))
    # A few missing outcomes can give the lasso a spurious term, and an observed row a huge weight.
    intercepts, slope = calibrate(rows.taken(scores), indicators.y, rows.treatment, _STEEPEST)
    seen = expit(intercepts[:, None] + slope * scores)
    lowest = np.array([[_harmless_floor(arm)] for arm in seen])
    notes = _report_limit("probability of observing the outcome", seen, lowest)
    return np.maximum(seen, lowest), notes


def _harmless_floor(seen: Floats) -> float:
    """Raise the smallest chances as far as is harmless, so that one row does not stand for many."""
    floors = np.geomspace(SMALLEST_PROBABILITY, max(seen.mean() / 2, SMALLEST_PROBABILITY), 30)
    return float(max((x for x in floors if _is_harmless(seen, x)), default=SMALLEST_PROBABILITY))


def _is_harmless(probability: Floats, lowest: Floats | float) -> bool:
    unweighted = np.maximum(1 - probability / lowest, 0).mean(axis=-1)
    return bool(unweighted.max() <= _HARMLESS / np.sqrt(probability.shape[-1]))


def _report_limit(what: str, probability: Floats, lowest: Floats) -> tuple[str, ...]:
    """Warn if raising probabilities to their lowest matters, and otherwise return a note of it."""
    raised = probability < lowest
    if not raised.any():
        return ()
    said = (
        f"The estimated {what} is extreme in {counted(raised.any(axis=0).sum(), 'row')}, and was "
        f"kept {lowest[raised.any(axis=1)].min():.2g} or more from zero."
    )
    if _is_harmless(probability, lowest):
        return (f"{said} That leaves too little to the outcome model to matter.",)
    bias = "The data say little about such rows, so the estimate may be biased."
    warnings.warn(f"{said} {bias}", InferenceWarning, stacklevel=4)
    return ()


def missing_notes(rows: Observations) -> list[str]:
    """Say what becomes of missing outcomes, and of people who have nothing else."""
    notes = []
    if n_people := (np.bincount(rows.people, rows.observed) == 0).sum():
        notes.append(f"People with no outcomes ({n_people:,}) are left out.")
    if n_missing := (rows.scored & ~rows.observed).sum():
        notes.append(
            f"Missing outcomes ({n_missing:,}) are weighted for, assuming that they are missing at "
            "random given the context and the treatment."
        )
    return notes
