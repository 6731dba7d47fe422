"""The Gibbs sampler against a posterior that is enumerated in closed form."""

import itertools

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import t

from hal.blip.bayes import chains
from hal.blip.bayes.chains import BLIP, USUAL, Slot
from hal.blip.bayes.grid import Axis
from hal.blip.bayes.menus import Prior, Scales, Section, make_menu

CELLS = np.array(list(itertools.product([0.0, 1, 2, 5], [0.0, 1, 2])))
CHANCES = np.array([0.5, 0.4, 0.3])
ONE = Scales((1.0,), (1,))
PRIORS = [
    Prior({"line": 1.0}, ONE, 0.0, ONE, 1),
    Prior({"line": 0.6}, Scales((0.3, 2.0), (3, 1)), 0.4, Scales((1.5,), (1,)), 1),
    Prior({}, ONE, 1.0, ONE, 1),
]


def menus(X, points):
    """Write `PRIORS` out: each slot's choices, as a probability and a scaled column."""
    x, w = points.T
    line = x / X[:, 0].std()
    quadrants = [
        1.0 * ((x >= a) == up) * ((w >= b) == right)
        for a, b, up, right in itertools.product([1, 2, 5], [1, 2], [0, 1], [0, 1])
    ]
    steps = [(0.4 / 3, 1.5 * (x >= cut)) for cut in (1, 2, 5)]
    given_a_part = [
        [(1.0, line)],
        [(0.45, 0.3 * line), (0.15, 2 * line), *steps],
        [(1 / 24, column) for column in quadrants],
    ]
    odds = np.outer(CHANCES / (1 - CHANCES), [0.25, 1, 4, 16])
    for on, menu in zip(odds / (1 + odds) @ [0.4, 0.3, 0.2, 0.1], given_a_part, strict=True):
        yield [(1 - on, 0 * x), *((on * chance, column) for chance, column in menu)]


def enumerate_posterior(X, y, z):
    """Return every model's probability, and its Student t for the blip in each cell."""
    freedom, found = len(y) + chains.NOISE_PRIOR[0] - 2, []
    for in_rows, in_cells in zip(
        itertools.product(*menus(X, X)), itertools.product(*menus(X, CELLS)), strict=True
    ):
        priors, (usual, single, pair) = zip(*in_rows, strict=True)
        design = np.column_stack([np.ones(len(y)), usual, z, z * single, z * pair])
        precision = design.T @ design + np.diag([0, 1, 0, 1, 1])
        coef = np.linalg.solve(precision, design.T @ y)
        squares = y @ (y - design @ coef) + chains.NOISE_PRIOR[1]
        evidence = -(np.linalg.slogdet(precision)[1] + freedom * np.log(squares)) / 2
        at = np.column_stack([np.zeros((12, 2)), np.ones(12), in_cells[1][1], in_cells[2][1]])
        variance = squares / freedom * np.diag(at @ np.linalg.solve(precision, at.T))
        found.append((np.log(priors).sum() + evidence, at @ coef, np.sqrt(variance)))
    evidence, centres, scales = map(np.array, zip(*found, strict=True))
    return softmax(evidence), t(freedom, centres, scales)


@pytest.mark.parametrize(("n_rows", "chance"), [(36, 0.5), (96, 0.25)])
def test_the_draws_are_those_of_the_exact_posterior(rng, n_rows, chance):
    X = np.tile(CELLS, (n_rows // 12, 1))
    z = (rng.random(n_rows) < chance) - chance
    y = 0.15 * X[:, 0] + z * ((X[:, 0] > 1) + (X[:, 0] < 1) * X[:, 1]) + rng.normal(size=n_rows)
    axes = [Axis(j, X[:, j], 10) for j in (0, 1)]
    sections = [
        (USUAL, Section.of(axes[:1], np.ones(n_rows))),
        (BLIP, Section.of(axes[:1], z**2)),
        (BLIP, Section.of(axes, z**2)),
    ]
    slots = [
        Slot(function, section, make_menu(section, PRIORS[kind]), kind)
        for kind, (function, section) in enumerate(sections)
    ]
    model = chains.pack(slots, z, (1.0, 0.0), CHANCES)
    trace = chains.advance(model, chains.start(model, y), 8100, rng).take(slice(100, None, 2))
    draws = chains.collect(slots, trace, X, 1.0)(CELLS)

    weight, each = enumerate_posterior(X, y, z)
    by_slot = weight.reshape(2, 6, 25)
    without = [by_slot[0].sum(), by_slot[:, 0].sum(), by_slot[:, :, 0].sum()]
    assert min(without[1:]) > 0.02 and max(without) < 0.9, "the models should be in doubt"
    np.testing.assert_allclose((trace.choice < 0).mean(axis=(0, 2)), without, atol=0.015)
    np.testing.assert_allclose(draws.mean(axis=0), weight @ each.mean(), atol=0.02)
    for level in (0.025, 0.25, 0.5, 0.975):
        exact = weight @ each.cdf(np.quantile(draws, level, axis=0))
        np.testing.assert_allclose(exact, level, atol=0.03 * np.sqrt(level * (1 - level)))
