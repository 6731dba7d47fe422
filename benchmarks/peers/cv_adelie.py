"""Time adelie's eleven paths on a stored basis. Arguments: folder, and a number of cores.

This file imports nothing of haltrial, so that it can run in adelie's own environment. Paths go to
separate processes, and the faster of adelie's dense and sparse matrices is reported.
"""

import json
import multiprocessing
import os
import sys
import time
from pathlib import Path
from typing import Any

# adelie binds the importing process to one core, which its workers would inherit.
os.environ["OMP_PROC_BIND"] = "false"

import adelie
import numpy as np
from scipy import sparse

SHARED: dict[str, Any] = {}


def held_out_errors(fold: int) -> Any:
    train, y = SHARED["fold"] != fold, SHARED["y"]
    state = adelie.grpnet(
        SHARED["matrix"],
        adelie.glm.gaussian(y, weights=train / train.sum()),
        lmda_path=SHARED["alphas"],
        early_exit=False,
        progress_bar=False,
    )
    predicted = (state.betas @ SHARED["rows"][~train].T).toarray() + state.intercepts[:, None]
    return ((predicted - y[~train]) ** 2).sum(axis=1)[-len(SHARED["alphas"]) :]


def main(folder: Path, cores: int) -> None:
    data, y, alphas = (np.fromfile(folder / name) for name in ("data", "y", "alphas"))
    indices, starts, fold = (
        np.fromfile(folder / name, np.int32) for name in ("indices", "indptr", "fold")
    )
    basis = sparse.csc_matrix((data, indices, starts), shape=(len(y), len(starts) - 1))
    SHARED.update(y=y, alphas=alphas, fold=fold, rows=basis.tocsr())
    timings = []
    for matrix in (adelie.matrix.sparse(basis), adelie.matrix.dense(basis.toarray(order="F"))):
        SHARED["matrix"] = matrix
        with multiprocessing.get_context("fork").Pool(cores) as pool:
            started = time.perf_counter()
            errors = pool.map(held_out_errors, range(-1, fold.max() + 1), chunksize=1)
            timings.append(time.perf_counter() - started)
    risk = float(np.sum(errors, axis=0).min() / len(y))
    print(json.dumps({"seconds": min(timings), "cv_risk": risk, "version": adelie.__version__}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
