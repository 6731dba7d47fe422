"""Targeted estimation of a treatment rule's value from an observed series."""

from typing import TYPE_CHECKING

from hal.common.lazy import offer

if TYPE_CHECKING:
    from hal.common.errors import InferenceWarning
    from tmle.context import Context
    from tmle.crossover import RandomisationTest
    from tmle.diagnostics import Diagnostics
    from tmle.effects.estimate import estimate_effects
    from tmle.effects.results import Effects, JointTest, LagCurve
    from tmle.estimate import estimate_value
    from tmle.period_estimate import PeriodEstimate
    from tmle.results import ValueEstimate
    from tmle.super_learner import OnlineSuperLearner
    from tmle.sustained import SustainedEstimate
    from tmle.working_model import WorkingModel

__all__ = [
    "Context",
    "Diagnostics",
    "Effects",
    "InferenceWarning",
    "JointTest",
    "LagCurve",
    "OnlineSuperLearner",
    "PeriodEstimate",
    "RandomisationTest",
    "SustainedEstimate",
    "ValueEstimate",
    "WorkingModel",
    "estimate_effects",
    "estimate_value",
]

__getattr__, __dir__ = offer(
    __name__,
    {
        "tmle.context": ["Context"],
        "tmle.effects.estimate": ["estimate_effects"],
        "tmle.effects.results": ["Effects", "JointTest", "LagCurve"],
        "tmle.sustained": ["SustainedEstimate"],
        "tmle.diagnostics": ["Diagnostics"],
        "hal.common.errors": ["InferenceWarning"],
        "tmle.crossover": ["RandomisationTest"],
        "tmle.period_estimate": ["PeriodEstimate"],
        "tmle.estimate": ["estimate_value"],
        "tmle.results": ["ValueEstimate"],
        "tmle.super_learner": ["OnlineSuperLearner"],
        "tmle.working_model": ["WorkingModel"],
    },
)
