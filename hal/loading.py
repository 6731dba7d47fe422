"""Open saved models."""

from os import PathLike

import msgspec

from hal.blip.lasso import BlipRecord, HALBlip
from hal.blip.posterior import PosteriorBlip, PosteriorRecord
from hal.models import parameters, saving
from hal.models.cox import HALCox
from hal.models.estimators import HALClassifier, HALRegressor
from hal.models.fit import FitRecord
from hal.models.records import reading

Model = HALRegressor | HALClassifier | HALCox | HALBlip | PosteriorBlip


def load(path: str | PathLike[str]) -> Model:
    """Read a model that ``save`` wrote. It predicts exactly as the saved one did.

    Examples
    --------
    >>> HALRegressor(alpha=1e-6).fit([[0], [1]], [0, 5]).save("model.json")
    >>> load("model.json").predict([[1]]).round(2).tolist()
    [5.0]
    """
    document = saving.read(path)
    with reading(str(path), saving.REMEDY):
        arguments = parameters.decode_all(document.parameters)
        if document.kind == "HALBlip":
            return HALBlip(**arguments).restore(msgspec.convert(document.state, BlipRecord))
        if document.kind == "PosteriorBlip":
            record = msgspec.convert(document.state, PosteriorRecord)
            return PosteriorBlip(**arguments).restore(record)
        kind = {one.__name__: one for one in (HALRegressor, HALClassifier, HALCox)}[document.kind]
        model: Model = kind(**arguments).restore(msgspec.convert(document.state, FitRecord))
        return model
