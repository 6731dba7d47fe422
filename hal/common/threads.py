"""How many threads to use, and keeping libraries to one."""

import numbers
import os
from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController

from hal.common.errors import InputError


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    """Keep BLAS and OpenMP to one thread, so that their rounding does not vary with the count."""
    limit: AbstractContextManager[object] = _controller().limit(limits=1)
    return limit


def count_threads(n_jobs: int | None) -> int:
    """Read ``n_jobs`` as scikit-learn does, but take None as every core available."""
    import joblib  # slow to import, and a trial's assignment does without

    if n_jobs is None:
        cap = os.environ.get("OMP_NUM_THREADS", "")
        return max(1, int(cap)) if cap.isdigit() else int(joblib.cpu_count())
    if not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise InputError(f"n_jobs must be None or a whole number other than 0; got {n_jobs!r}.")
    return int(n_jobs) if n_jobs > 0 else max(1, int(joblib.cpu_count()) + 1 + n_jobs)
