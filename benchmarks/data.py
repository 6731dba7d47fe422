"""Generated data, and the explicit basis that peers are given."""

import itertools
from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.special import expit

from hal.basis.evaluate import evaluate
from hal.basis.layout import Layout, Recipe, Section
from hal.basis.rows import Rows
from hal.common.arrays import Floats

Family = Literal["gaussian", "binomial", "cox"]


def friedman_mean(X: Floats) -> Floats:
    """Friedman's first function, which uses five columns."""
    x = X.T
    return 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]


def friedman_chance(X: Floats) -> Floats:
    return expit((friedman_mean(X) - 14) / 3)


def friedman(
    n_rows: int, n_columns: int = 5, family: Family = "gaussian", seed: int = 0
) -> tuple[Floats, np.ndarray]:
    """Draw uniform columns, and an outcome with unit noise, or with log odds (f - 14) / 3.

    A survival time has log hazard (f - 14) / 5, and is censored at an exponential time of mean 2.
    """
    generator = np.random.default_rng(seed)
    X = generator.random((n_rows, n_columns))
    if family == "binomial":
        return X, (generator.random(n_rows) < friedman_chance(X)).astype(float)
    if family == "cox":
        failure = generator.exponential(np.exp((14 - friedman_mean(X)) / 5))
        time = np.minimum(failure, generator.exponential(2, n_rows))
        return X, np.rec.fromarrays([time == failure, time], names="event,time")
    return X, friedman_mean(X) + generator.normal(size=n_rows)


def explicit_basis(
    X: Floats, max_degree: int, smoothness: int, n_knots: Sequence[int | None]
) -> sparse.csc_array:
    """Evaluate every column of the basis that haltrial uses."""
    columns = range(X.shape[1])
    sections = [
        Section(own) for d in range(max_degree) for own in itertools.combinations(columns, d + 1)
    ]
    layout = Layout(
        Rows(X, np.ones(len(X))), Recipe(sections, [smoothness] * len(columns), n_knots)
    )
    edges = itertools.pairwise(layout.basis.first_column[1:])
    parts = [sparse.csc_array(evaluate(layout.terms(np.arange(*own)), X).T) for own in edges]
    return sparse.hstack(parts, format="csc")
