"""Time one of our fits in a process of its own, so that its peak memory is its own."""

import multiprocessing
import re
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.model_selection import PredefinedSplit

import hal
from benchmarks.data import Family, friedman, friedman_chance, friedman_mean

N_FOLDS = 10
_ESTIMATORS = {"gaussian": "HALRegressor", "binomial": "HALClassifier", "cox": "HALCox"}


@dataclass(frozen=True)
class Case:
    """A fit on Friedman data."""

    n_rows: int
    max_degree: int = 3
    smoothness: int = 0
    n_knots: tuple[int | None, ...] = (None,)
    n_columns: int = 5
    family: Family = "gaussian"


@dataclass(frozen=True)
class Default:
    """A fit with no argument set."""

    n_rows: int
    n_columns: int
    family: Family = "gaussian"


def time_fit(case: Case | Default, boosting: bool = False, **options: Any) -> dict[str, Any]:
    """Return the median seconds, peak megabytes, CV risk, error against the truth, and alphas."""
    for warm_up in (True, False):  # the first process compiles, which takes memory
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            result = pool.submit(_time_fit, case, boosting, options, warm_up).result()
    return result


def _time_fit(
    case: Case | Default, boosting: bool, options: dict[str, Any], warm_up: bool
) -> dict[str, Any]:
    X, y = friedman(case.n_rows, case.n_columns, case.family)
    model = getattr(hal, _ESTIMATORS[case.family])(verbose=False, **options)
    if isinstance(case, Case):
        model.set_params(
            max_degree=case.max_degree, smoothness=case.smoothness, n_knots=case.n_knots
        )
    model.fit(X[:100, :5], y[:100]).predict(X[:1, :5])
    if warm_up:
        return {}
    if isinstance(case, Case):
        model.set_params(cv=PredefinedSplit(np.arange(case.n_rows) % N_FOLDS))
    fitted = model
    if boosting:
        from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

        is_binary = case.family == "binomial"
        kind = HistGradientBoostingClassifier if is_binary else HistGradientBoostingRegressor
        fitted = kind(max_iter=1000, early_stopping=True, random_state=0)
    timings: list[float] = []
    while len(timings) < 5 and sum(timings) < 15:
        started = time.perf_counter()
        fitted.fit(X, y)
        timings.append(time.perf_counter() - started)
    megabytes, fresh = _peak_megabytes(), friedman(20_000, case.n_columns, seed=1)[0]
    errors = fitted.predict(fresh) - friedman_mean(fresh)
    if case.family == "binomial":
        errors = fitted.predict_proba(fresh)[:, 1] - friedman_chance(fresh)
    return {
        "seconds": statistics.median(timings),
        "megabytes": megabytes,
        "cv_risk": model.cv_risk_,
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "alphas": model.path_.alphas,
        "n_terms": len(model.coef_),
        "n_basis": model.n_basis_,
    }


def _peak_megabytes() -> float:
    """Read Linux's high-water mark, which unlike `getrusage` is not inherited from the parent."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e6 if found else float("nan")
