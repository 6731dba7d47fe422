"""Targeted estimation of a treatment rule's value from an observed series."""

from tmle._context import Context
from tmle._diagnostics import Diagnostics, InferenceWarning
from tmle._estimate import estimate_value
from tmle._results import ValueEstimate
from tmle._super_learner import OnlineSuperLearner
from tmle._working_model import WorkingModel

__all__ = [
    "Context",
    "Diagnostics",
    "InferenceWarning",
    "OnlineSuperLearner",
    "ValueEstimate",
    "WorkingModel",
    "estimate_value",
]
