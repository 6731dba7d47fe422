"""A trial's log as CSV or JSON."""

import shlex

from design import Protocol, Trial
from design.spelling import guard


def as_csv(trial: Trial) -> str:
    log = trial.to_frame()
    for covariate in trial.protocol.covariates:
        if covariate.levels:
            log[covariate.name] = log[covariate.name].map(guard, na_action="ignore")
    return str(log.rename(columns=guard).to_csv(index=False, lineterminator="\n"))


def as_records(trial: Trial) -> list[dict[str, object]]:
    log = (
        trial.to_frame()
        .rename(columns={trial.protocol.outcome.name: "outcome"})
        .astype({"available": bool})
    )
    return list(log.astype(object).where(log.notna(), None).to_dict("records"))


def analyze_flags(protocol: Protocol) -> str:
    """Return the flags with which ``analyze`` repeats the trial's own analysis."""
    context, outcome = protocol.context, protocol.outcome
    flags = {
        "treatment": "treatment",
        "outcome": outcome.name,
        "propensity": "propensity",
        "available": "available",
        "time": "step",
        "covariates": ",".join(context.current),
        "running": ",".join(context.running),
        **{
            kind: ",".join(f"{name}:{value}" for name, value in getattr(context, kind).items())
            for kind in ("lags", "rolling", "ewma")
        },
        "categorical": ",".join(one.name for one in protocol.covariates if one.levels),
        "bounds": ",".join(map(repr, outcome.bounds or ())),
    }
    words = [f"--{flag}={value}" for flag, value in flags.items() if value]
    return shlex.join([*words, *["--smaller-is-better"] * (outcome.direction == "smaller")])
