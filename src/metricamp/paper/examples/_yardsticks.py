"""Measure time and memory, and set our costs beside those of other libraries."""

import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

import metricamp as ma
from metricamp import files
from metricamp._common.checks import Array

Result = TypeVar("Result")
Row: TypeAlias = tuple[str, str, float, float]  # a cost, its yardstick, the target and the ratio
LONG = 0.2  # seconds: a run this long averages its own disturbances, and is not repeated


def timed(job: Callable[[], Result], repeats: int) -> tuple[float, Result]:
    """Return the least time of up to `repeats` runs, the one least disturbed, and the result."""
    least = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        least = min(least, time.perf_counter() - start)
        if least > LONG:
            break
    return least, result


def peak(job: Callable[[], object]) -> int:
    """Return the most bytes that a job allocates at once."""
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def importing(repeats: int) -> Row:
    """Each import in a fresh interpreter, whose own start is not counted."""

    def seconds(modules: str) -> float:
        program = f"from time import perf_counter as t; s = t(); import {modules}; print(t() - s)"
        return float(subprocess.check_output([sys.executable, "-c", program]))

    pair = "metricamp", "numpy, scipy.special, scipy.sparse.linalg"
    ours, theirs = np.min([[*map(seconds, pair)] for _ in range(repeats)], axis=0)
    return "import metricamp", f"import {pair[1]}", 1.3, ours / theirs


def reading(shape: tuple[int, int], seed: int, repeats: int) -> Row:
    with TemporaryDirectory() as folder:
        path = Path(folder, "phi.csv")
        np.savetxt(path, np.random.default_rng(seed).standard_normal(shape), "%.10g", ",")
        ours = timed(partial(files.read, path), repeats)[0]
        theirs = timed(partial(pd.read_csv, path, header=None), repeats)[0]
    return f"Reading a CSV of {shape[0]:,} by {shape[1]:,}", "pandas.read_csv", 1.5, ours / theirs


def _correlated(m: int, n: int, seed: int) -> tuple[Array, Array]:
    """Columns of which neighbours have a correlation of 0.95, and five effects."""
    rng = np.random.default_rng(seed)
    phi = rng.standard_normal((m, n))
    for j in range(1, n):
        phi[:, j] = 0.95 * phi[:, j - 1] + np.sqrt(1 - 0.95**2) * phi[:, j]
    w = phi[:, rng.choice(n, 5, replace=False)] @ rng.choice([-1.0, 1.0], 5)
    return phi, w + 0.5 * w.std() * rng.standard_normal(m)


def sampling(size: float, seed: int) -> list[Row]:
    from sklearn.linear_model import LassoCV

    m, n = 70, 4 * round(1000 * size)
    fit = partial(ma.recover, intercept=True, solver="gibbs", progress=False)
    wide, few, many = (_correlated(m, columns, seed) for columns in (n, n // 4, n // 4 * 10))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # only the cost is measured here
        ours = timed(partial(fit, *wide), 2)[0]
        theirs = timed(partial(LassoCV().fit, *wide), 1)[0]
        growth = peak(partial(fit, *many)) / peak(partial(fit, *few))
    return [
        (f"A sampler fit of {m} by {n:,}", "LassoCV, with its defaults", 1, ours / theirs),
        (f"Its memory at {many[0].shape[1]:,} columns", "A tenth of the columns", 10, growth),
    ]
