"""Generated data, and the explicit basis that peers are given."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.special import expit

from hal.basis.layout import Layout, Recipe, Rows, Section
from hal.common.arrays import Floats


def friedman_mean(X: Floats) -> Floats:
    """Friedman's first function, which uses five columns."""
    x = X.T
    return 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]


def friedman(
    n_rows: int, n_columns: int = 5, binary: bool = False, seed: int = 0
) -> tuple[Floats, Floats]:
    """Draw uniform columns, and an outcome with unit noise or with log odds (f - 14) / 3."""
    generator = np.random.default_rng(seed)
    X = generator.random((n_rows, n_columns))
    if binary:
        return X, (generator.random(n_rows) < expit((friedman_mean(X) - 14) / 3)).astype(float)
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
    parts = [sparse.csc_array(layout.terms(np.arange(*own)).evaluate(X).T) for own in edges]
    return sparse.hstack(parts, format="csc")
