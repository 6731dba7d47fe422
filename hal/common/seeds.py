"""Read ``random_state``."""

from typing import TypeAlias

import numpy as np

from hal.common.checks import check_count

Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None


def make_generator(random_state: Seed) -> np.random.Generator:
    """Accept a seed, None, or either kind of NumPy generator."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    if random_state is not None and not isinstance(random_state, np.random.Generator):
        check_count("random_state", random_state, 0)
    return np.random.default_rng(random_state)


def as_seed(random_state: Seed) -> int:
    """Return a number that scikit-learn takes as a seed: the one given, or else one drawn."""
    generator = make_generator(random_state)
    if isinstance(random_state, int | np.integer):
        return int(random_state) % 2**32
    return int(generator.integers(2**31))
