"""The scored steps of a series, with their models."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hal.blip.preparation import NO_COVARIATES, Prepared
from hal.common.arrays import RowChoice
from hal.common.checks import suggest
from hal.common.errors import InputError, TooFewRows
from hal.inference import variance
from hal.inference.by_arm import ArmEffects
from hal.inference.design_checks import check_design
from hal.inference.estimate import Estimate
from hal.inference.nuisance import Nuisance, fit_nuisance
from hal.inference.scores import Scores
from hal.inference.splits import Forward, InSample
from hal.models.encoding import Encoder
from tmle.data.later import Later, Undoing
from tmle.rules import Estimand, Rule
from tmle.value.decisions import Decided
from tmle.value.targeting import target

ALL = slice(None)


class Scoring:
    """All that an estimate on any part of the scored steps needs."""

    def __init__(self, decided: Decided, like: "Scoring | None" = None) -> None:
        self.decided = decided
        self._honest = None if like is None else like.honest
        self.decisions = decided.decisions
        whole = [self._models_for(rule) for rule in decided.estimand.rules]
        self.doubts = check_design(whole[0].rows, whole[0].stated, ordered=True)
        #: The models for each rule, without the warm-up.
        self.fitted = [models.take(slice(decided.first, None)) for models in whole]
        self.rows = self.fitted[0].rows
        #: Whether people were assigned, and not steps, so that only people are independent.
        self.by_person = any(doubt.cause == "one_arm_each" for doubt in self.doubts)
        series = decided.series
        self.later: Later = like.later if like else Later(series.rows, series.position, whole[0])

    @property
    def undoing(self) -> Undoing | None:
        return None if self.doubts else self.later.undoing

    @property
    def honest(self) -> Nuisance:
        """The models whose predictions never saw their own rows. They cover the warm-up too."""
        if self._honest is None:
            split = Forward(self.decided.warm_up)
            self._honest = fit_nuisance(self.decided.series.data, split, self.decided.learner)
        return self._honest

    def of_rules(self, estimand: Estimand) -> "Scoring":
        """Score other rules with the same models."""
        return Scoring(replace(self.decided, estimand=estimand), self)

    def _models_for(self, rule: Rule) -> Nuisance:
        data = self.decided.series.data
        if rule == "final" and data.has_probability:
            return fit_nuisance(data, InSample(), self.decided.learner)
        return self.honest

    def targeted(self, rows: RowChoice = ALL) -> tuple[list[Scores], list[Scores]]:
        """Return the plain scores, then the corrected: the rule's, and any baseline's."""
        pairs = zip(self.fitted, self.decisions, strict=True)
        each = [target(fitted.take(rows), rule[:, rows]) for fitted, rule in pairs]
        return [x.plain for x in each], [x.corrected for x in each]

    def untargeted(self) -> list[Scores]:
        """Return the scores before targeting, where no step's depends on a later step."""
        pairs = zip(self.fitted, self.decisions, strict=True)
        return [fitted.scores(rule) for fitted, rule in pairs]

    def of_steps(self, scores: Scores, rows: RowChoice = ALL) -> Estimate:
        return self.fitted[0].take(rows).martingale(scores)

    def of_people(self, scores: Scores, rows: RowChoice = ALL) -> Estimate:
        data = self.rows.take(rows)
        counted = data.of_people_with_outcomes()
        if data.take(counted).n_people < 2:
            raise TooFewRows("An interval across participants needs two with outcomes.")
        found = variance.clustered(scores.total[counted], data.participant[counted])
        found = replace(found, estimate=scores.mean, n=len(data))
        return self.fitted[0].take(rows).with_few_rows(found, scores)

    def by_arm(self, across_participants: bool) -> ArmEffects:
        """Compare always giving each arm with always giving the control."""
        arms = self.rows.arms
        plain = self.of_rules(Estimand.effect_of(arms))
        rows = plain.rows
        always = (rows.only(arm) for arm in range(len(arms)))
        control, *others = (target(self.honest, rule).corrected for rule in always)
        each = [scores - control for scores in others]
        if across_participants or self.by_person:
            spread = plain.of_people
            parts = np.column_stack([scores.total - scores.mean for scores in each])
            covariance = variance.products(parts, rows.people)
        else:
            spread = plain.of_steps
            covariance = variance.products(np.column_stack([x.errors for x in each]), None)
        effects = [spread(scores).within(rows.limits(), self.doubts) for scores in each]
        return ArmEffects.of(arms, effects, covariance)

    def of_events(self, scores: Scores) -> Estimate:
        return variance.clustered_events(scores.total, self.rows)

    def prepared(self, adjust: Sequence[str] = ()) -> Prepared:
        """Return the series as a blip takes it. Features in ``adjust`` are not its covariates."""
        contexts = self.decided.series.contexts
        for name in set(adjust) - set(contexts):
            raise InputError(
                f"adjust names {name!r}, which is not in the context. {suggest(name, contexts)}"
            )
        flags = [f"{name}_missing" for name in adjust]
        contexts = contexts.drop(columns=[*adjust, *flags], errors="ignore")
        if not contexts.shape[1]:
            contexts = contexts.assign(**{NO_COVARIATES: 0.0})
        encoder, X = Encoder.learn(contexts)
        return Prepared(encoder, X, np.arange(len(X)), self.honest, self.doubts, time_ordered=True)
