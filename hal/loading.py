"""Open saved models."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

from hal.blip.lasso import HALBlip
from hal.common.errors import InputError
from hal.models.estimators import HALClassifier, HALRegressor
from hal.models.saving import FORMAT, VERSION, rebuild

Model = HALRegressor | HALClassifier | HALBlip
_KINDS = {"HALRegressor": HALRegressor, "HALClassifier": HALClassifier, "HALBlip": HALBlip}


def load(path: str | PathLike[str]) -> Model:
    """Read a model that ``save`` wrote. It predicts exactly as the saved one did."""
    try:
        content = json.loads(Path(path).read_bytes())
    except ValueError as error:
        raise InputError(
            f"{path} is not a saved haltrial model: it is not JSON ({error})."
        ) from None
    return from_document(content, str(path))


def from_document(content: Any, source: str) -> Model:
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{source} is not a saved haltrial model.")
    if content.get("version") != VERSION:
        raise InputError(
            f"{source} has format version {content.get('version')!r}, and this release reads "
            f"version {VERSION}. Upgrade haltrial."
        )
    try:
        model: Model = rebuild(_KINDS[content["kind"]], content)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{source} is damaged ({error!r}). Restore it, or fit again.") from error
    return model
