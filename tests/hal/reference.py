"""A brute-force HAL basis and the lasso's optimality conditions, sharing no code with hal."""

import itertools

import numpy as np


def all_sections(n_columns, max_degree):
    return [
        s for d in range(1, max_degree + 1) for s in itertools.combinations(range(n_columns), d)
    ]


def section_columns(X, section, orders=None, knots=None):
    """Every column of one section: a knot at each row, rounded down to ``knots`` if given."""
    orders = np.zeros(X.shape[1], int) if orders is None else np.broadcast_to(orders, X.shape[1])
    orders = [order if len(set(x)) > 2 else 0 for order, x in zip(orders, X.T, strict=True)]
    low, span = X.min(axis=0), np.where(np.ptp(X, axis=0) > 0, np.ptp(X, axis=0), 1)
    points = X.copy()
    for j, grid in (knots or {}).items():
        points[:, j] = [max([low[j], *(k for k in grid if k <= x)]) for x in X[:, j]]
    if all(orders[j] for j in section):
        points = np.vstack([points, low])
    columns = [
        np.prod(
            [(X[:, j] >= t[j]) * ((X[:, j] - t[j]) / span[j]) ** orders[j] for j in section], axis=0
        )
        for t in points
    ]
    if any(orders[j] == 2 for j in section):
        columns.append(np.prod([(X[:, j] - low[j]) / span[j] for j in section], axis=0))
    return np.array(columns).T


def brute_force_basis(X, max_degree, orders=None, knots=None):
    varying = {j for j in range(X.shape[1]) if np.ptp(X[:, j]) > 0}
    sections = [s for s in all_sections(X.shape[1], max_degree) if set(s) <= varying]
    return np.hstack(
        [np.ones((len(X), 1)), *(section_columns(X, s, orders, knots) for s in sections)]
    )


def fitted_mean(model, X, **options):
    if hasattr(model, "predict_proba"):
        return model.predict_proba(X, **options)[:, 1]
    return model.predict(X, **options)


def assert_optimal(model, X, y, basis, weight=None, penalty=1.0, sign=0, **options):
    """Certify a fit by duality: no column violates, and the penalty is all accounted for.

    ``penalty`` and ``sign`` are for each column of ``basis``.
    """
    weight = np.ones(len(y)) if weight is None else np.asarray(weight)
    residual = weight * (y - fitted_mean(model, X, **options)) / weight.sum()
    assert_stationary(model, X, residual, basis, penalty, sign, 1e-9 * (1 + np.abs(y).max()))


def assert_stationary(model, X, residual, basis, penalty=1.0, sign=0, slack=2e-9):
    """The same, given minus the mean loss's slope in each row's predictor, or in each class's."""
    alpha, gradient = model.alpha_, basis.T @ residual
    pull = np.where(np.asarray(sign) == 0, np.abs(gradient), sign * gradient)
    assert np.abs(residual.sum(axis=0)).max() <= slack
    assert np.all(pull <= alpha * np.asarray(penalty) * (1 + 1e-6) + slack)
    paid = (model.coef_.T * (model.evaluate_terms(X).T @ residual)).sum()
    assert abs(paid - alpha * model.l1_norm_) <= 1e-6 * alpha * model.l1_norm_ + slack * (
        1 + model.l1_norm_
    )


def regression(rng, n_rows=60, n_columns=3):
    X = rng.random((n_rows, n_columns))
    return X, np.sin(5 * X[:, 0]) + 2 * (X[:, 1] > 0.5) * X[:, -1] + 0.2 * rng.normal(size=n_rows)


EXACT = {"max_degree": 2, "smoothness": 0, "n_knots": None}
