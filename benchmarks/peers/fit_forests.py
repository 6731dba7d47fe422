"""Fit EconML's causal forest and stochtree's Bayesian one to a JSON data set on standard input.

This file imports nothing of haltrial, so that it can run in their own environment. Both are told
that the propensity is one half, and both are at their defaults apart from what is set here.
"""

import json
import sys

import numpy as np
from econml.dml import CausalForestDML
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestRegressor
from stochtree import BCFModel


def predict(
    X: np.ndarray, y: np.ndarray, treatment: np.ndarray, points: np.ndarray
) -> list[list[float]]:
    forest = CausalForestDML(
        model_t=DummyClassifier(),
        model_y=RandomForestRegressor(50, min_samples_leaf=len(y) // 20, random_state=0),
        discrete_treatment=True,
        min_samples_leaf=len(y) // 50,
        cv=3,
        n_jobs=1,
        random_state=0,
    ).fit(y, treatment, X=X)
    bayesian, half = BCFModel(), np.full(len(points), 0.5)
    bayesian.sample(
        X,
        treatment,
        y,
        np.full(len(y), 0.5),
        X_test=points,
        Z_test=0 * half,
        propensity_test=half,
        num_mcmc=200,
        general_params={"random_seed": 0, "num_threads": 1},
    )
    return [forest.effect(points).tolist(), bayesian.tau_hat_test.mean(axis=1).ravel().tolist()]


if __name__ == "__main__":
    json.dump([predict(*map(np.array, data)) for data in json.load(sys.stdin)], sys.stdout)
