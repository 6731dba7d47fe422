"""Adaptive trials for one person: samplers, the trial loop, simulation and planning."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from design.report.plots import (
        plot_estimate,
        plot_plan,
        plot_propensity,
        plot_running_effect,
        plot_running_variance,
        plot_study,
    )
    from design.sampling.base import Choice, Evidence, Sampler, Step
    from design.sampling.samplers import (
        BalancedSampler,
        ContrastSampler,
        HALCISampler,
        HALEnsembleSampler,
        LinearThompsonSampler,
        SmoothSampler,
        ThompsonSampler,
    )
    from design.study.lookup import get_scenario
    from design.study.monte_carlo import Study, run_study
    from design.study.pilot import PilotScenario
    from design.study.planning import Plan, plan
    from design.study.scenario import Scenario
    from design.study.simulation import Simulation, simulate
    from design.trial.events import Assignment, Verification
    from design.trial.loop import Trial
    from design.trial.protocol import Covariate, Outcome, Protocol
    from design.trial.protocol_file import read_protocol
    from design.trial.store import StoreError

__all__ = [
    "Assignment",
    "BalancedSampler",
    "Choice",
    "ContrastSampler",
    "Covariate",
    "Evidence",
    "HALCISampler",
    "HALEnsembleSampler",
    "LinearThompsonSampler",
    "Outcome",
    "PilotScenario",
    "Plan",
    "Protocol",
    "Sampler",
    "Scenario",
    "Simulation",
    "SmoothSampler",
    "Step",
    "StoreError",
    "Study",
    "ThompsonSampler",
    "Trial",
    "Verification",
    "get_scenario",
    "plan",
    "plot_estimate",
    "plot_plan",
    "plot_propensity",
    "plot_running_effect",
    "plot_running_variance",
    "plot_study",
    "read_protocol",
    "run_study",
    "simulate",
]

# Names load on first use, so that the command line can print its help without importing Numba.
_MODULES = (
    "sampling.base",
    "sampling.samplers",
    "trial.events",
    "trial.protocol",
    "trial.protocol_file",
    "trial.store",
    "trial.loop",
    "study.scenario",
    "study.lookup",
    "study.simulation",
    "study.monte_carlo",
    "study.planning",
    "study.pilot",
    "report.plots",
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for module in _MODULES:
            found = vars(importlib.import_module(f"{__name__}.{module}")).get(name)
            if found is not None:
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
