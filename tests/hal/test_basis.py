import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hal.basis.evaluate import evaluate
from hal.basis.knots import quantile_knots
from hal.basis.layout import Layout, Recipe, Section
from hal.basis.rows import Rows
from hal.basis.scan import correlate, make_scratch
from tests.hal.reference import all_sections


def check_scan(rng, X, degree, orders, n_knots):
    sections = list(map(Section, all_sections(X.shape[1], degree)))
    layout = Layout(Rows(X, np.ones(len(X))), Recipe(sections, orders, [n_knots]))
    n_columns = len(layout.basis.column_cell)
    residual, found = rng.normal(size=(len(X), 8)), np.empty((n_columns, 8))
    correlate(layout.basis, residual, make_scratch(layout.basis), found)
    np.testing.assert_allclose(
        found, evaluate(layout.terms(np.arange(n_columns)), X) @ residual, atol=1e-9
    )


@given(
    st.integers(0, 10**6),
    st.integers(1, 120),
    st.integers(1, 5),
    st.sampled_from([2, 7, 10**6]),
    st.sampled_from([None, 5]),
)
def test_a_scan_equals_the_product_with_the_evaluated_basis(
    seed, n_rows, degree, n_values, n_knots
):
    rng = np.random.default_rng(seed)
    X = rng.integers(n_values, size=(n_rows, degree)).astype(float)
    check_scan(rng, X, degree, rng.choice([0, 0, 1, 2], degree).tolist(), n_knots)


@pytest.mark.parametrize("order", [0, 1])
def test_a_scan_is_right_when_sections_share_a_reading_of_many_rows(rng, order):
    check_scan(rng, rng.random((9001, 3)), 2, [order] * 3, 6)


def test_grid_knots_are_observed_values_at_even_quantiles():
    values = np.arange(100.0) ** 2
    assert quantile_knots(values, np.ones(100), 4).tolist() == [0, 25**2, 50**2, 75**2]


def test_a_spike_does_not_swallow_the_knots():
    assert len(quantile_knots(np.arange(101.0), np.r_[900, np.ones(100)], 10)) >= 5
