"""What stopping the path early costs in cross-validated risk, against the whole path."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

from benchmarks.data import friedman_mean
from benchmarks.studies.common import column, start
from benchmarks.tables import header, mean, row
from hal import HALClassifier, HALRegressor

SIGNALS = {
    "Friedman": friedman_mean,
    "weak Friedman": lambda X: friedman_mean(X) / 16,
    "noise": lambda X: 0 * X[:, 0],
    "fast sine (flat start)": lambda X: 1.5 * np.sin(16 * np.pi * X[:, 0]),
    "checkerboard (flat start)": lambda X: (
        1.5 * np.sign(np.sin(4 * np.pi * X[:, 0]) * np.sin(4 * np.pi * X[:, 1]))
    ),
    "narrow spike": lambda X: 4.0 * (abs(X[:, 0] - 0.5) < 0.02),
    "big step, then fast sine": lambda X: 10.0 * (X[:, 1] > 0.5) + np.sin(16 * np.pi * X[:, 0]),
    "binary Friedman": lambda X: (friedman_mean(X) - 14) / 3,
    "binary, rare": lambda X: 3 * X[:, 0] * X[:, 1] - 3.5,
}


def draw(signal: str, seed: np.random.SeedSequence) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    n_rows, smoothness = int(rng.choice([100, 300, 600])), int(rng.integers(2))
    X = rng.random((n_rows, 5))
    f, binary = SIGNALS[signal](X), signal.startswith("binary")
    y = rng.random(n_rows) < expit(f) if binary else f + rng.normal(size=n_rows)
    model = (HALClassifier if binary else HALRegressor)(
        max_degree=2, smoothness=smoothness, cv=7, n_jobs=1
    )
    early, n_alphas = model.fit(X, y).cv_risk_, len(model.path_.alphas)
    whole = model.set_params(early_stopping=False).fit(X, y).cv_risk_
    return {"cost": early / whole - 1, "solved": n_alphas / len(model.path_.alphas)}


def main() -> None:
    run, _ = start(__doc__, 20)
    header("signal", "data sets", "mean cost, %", "largest cost, %", "share of the path solved")
    for seed, signal in enumerate(SIGNALS, 100):
        results = run(partial(draw, signal), seed)
        cost = column(results, "cost")
        row(
            signal,
            len(cost),
            mean(cost, 2, 100),
            f"{100 * cost.max():.2f}",
            mean(column(results, "solved"), 2),
        )


if __name__ == "__main__":
    main()
