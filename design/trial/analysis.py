"""Analyse a trial's log as its protocol describes it."""

import pandas as pd

from design.trial.protocol import Protocol
from hal.blip.learner import Learner
from hal.blip.nuisance import WARM_UP
from hal.common.errors import TooFewRows
from tmle import ValueEstimate
from tmle.estimate import estimate_series
from tmle.rules import Rule
from tmle.series import Series, read_series


def read_log(protocol: Protocol, log: pd.DataFrame, id: str | None = None) -> Series:
    if not len(log):
        raise TooFewRows("The series is too short: no step has been assigned yet.")
    return read_series(
        log,
        protocol.context,
        treatment="treatment",
        outcome=protocol.outcome.name,
        propensity="propensity",
        id=id or (protocol.pooling and "participant"),
        available="available",
        bounds=protocol.outcome.limits,
    )


def estimate_log(
    protocol: Protocol, log: pd.DataFrame, rule: Rule, baseline: Rule | None, learner: Learner
) -> ValueEstimate:
    smaller = protocol.outcome.direction == "smaller"
    return estimate_series(read_log(protocol, log), rule, baseline, learner, smaller, WARM_UP, 0)
