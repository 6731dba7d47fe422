"""The kinds of failure that a caller may want to tell apart."""


class InputError(ValueError):
    """An argument, a column or a row is wrong. The message names it, and nothing was changed."""


class ConflictError(ValueError):
    """The request is in order, but contradicts what a trial already holds."""


class DamagedFileError(ValueError):
    """A trial file or a saved model is no longer as it was written."""


class ComputeError(RuntimeError):
    """The input is in order, but this machine or its workers could not do the work."""


class TooFewRows(InputError):
    """The data are in order, but there are not yet enough of them."""


class InferenceWarning(UserWarning):
    """The interval may not cover at its stated level."""
