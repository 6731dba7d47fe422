"""What the default gives up on a large table, where a tenth of the work does nearly as well.

The constants were chosen on the tuning tables of benchmarks/peers/real_tables.py.
"""

from dataclasses import replace

from hal.models.arguments import FitArguments
from hal.models.structure import is_auto
from hal.solver.lockstep import Precision
from hal.solver.path import Goal

_MOST_UNHURRIED = 2000  # rows
# The tolerance is far finer than the step between alphas.
_PRECISION = Precision(tolerance=0.02, contraction=0.5, is_rough=True)
_PLATEAU = 0.0015  # of the risk
MOST_FOLDS = 4
FEWEST_FOLDS = 2
VALIDATION_ROWS = 8000  # held out, which are enough to choose alpha
#: Knots for each feature, by degree. A product's cells then fit in a processor's cache.
MOST_KNOTS = (1024, 64, 10)
#: Squared hinges cost the most to scan, and gain only where so few hinges fit well.
MOST_SMOOTH_TERMS = 50


def is_called_for(options: FitArguments, n_rows: int) -> bool:
    """Say whether the table is large, and the user has left the whole basis to us."""
    is_open = is_auto(options.max_degree) and is_auto(options.n_knots) and options.sections is None
    return n_rows > _MOST_UNHURRIED and is_open and options.early_stopping


def hasten(goal: Goal) -> Goal:
    return replace(goal, precision=_PRECISION, plateau=_PLATEAU)
