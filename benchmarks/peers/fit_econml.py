"""Fit EconML's DRLearner and causal forest to JSON data sets on standard input.

This file imports nothing of haltrial, so that it can run in EconML's own environment. Both are
told that the propensity is constant, and both are at their defaults apart from what is set here.
"""

import json
import sys

import numpy as np
from econml.dml import CausalForestDML
from econml.dr import DRLearner
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestRegressor


def main() -> None:
    request, answers = json.load(sys.stdin), []
    for X, y, treatment in (map(np.array, own) for own in request["sets"]):
        forest = RandomForestRegressor(50, min_samples_leaf=len(y) // 20, random_state=0)
        shared = {"cv": 3, "random_state": 0}
        models = (
            DRLearner(model_propensity=DummyClassifier(), model_regression=forest, **shared),
            DRLearner(
                model_propensity=DummyClassifier(),
                model_regression=forest,
                model_final=forest,
                **shared,
            ),
            CausalForestDML(
                model_t=DummyClassifier(),
                model_y=forest,
                discrete_treatment=True,
                min_samples_leaf=len(y) // 50,
                n_jobs=1,
                **shared,
            ),
        )
        answers.append(
            [
                own.fit(y, treatment, X=X).effect(np.array(request["points"])).tolist()
                for own in models
            ]
        )
    json.dump(answers, sys.stdout)


if __name__ == "__main__":
    main()
