"""Find the few entries that matter in a matrix such as a blur, however it is held."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import sparse

from metricamp._common.checks import Array

_NEGLIGIBLE = 1e-9  # as a share of the largest entry
MOST_ENTRIES = 2**24  # about 200 MB as a sparse matrix
_FULLEST = 1 / 4  # the share of a row that a band may fill, beyond which it saves nothing
_WIDEST = 2048  # columns that a row of an operator may span; each costs four products


def span(shape: tuple[int, int], row: Callable[[int], Array]) -> int | None:
    """The most columns that a few of the rows span, or None if one of them is far from sparse."""
    (m, n), widest = shape, 1
    for i in np.linspace(0, m - 1, 5).astype(int):
        kept = np.flatnonzero(_matters(row(i)))
        if len(kept) > min(_FULLEST * n, MOST_ENTRIES / m):
            return None
        if len(kept):  # a circular blur wraps round, so a row spans all but its longest gap
            widest = max(widest, n + 1 - np.diff(kept, append=kept[0] + n).max())
    return widest


def _matters(values: Array) -> np.ndarray:
    sizes = np.abs(values, dtype=np.float64)
    return sizes > _NEGLIGIBLE * sizes.max(axis=-1, keepdims=True)


def from_blocks(rows: Iterable[np.ndarray]) -> sparse.csr_array | None:
    blocks, entries = [], 0
    for block in rows:
        blocks.append(sparse.csr_array(block * _matters(block), dtype=np.float64))
        if (entries := entries + blocks[-1].nnz) > MOST_ENTRIES:
            return None
    return sparse.vstack(blocks, format="csr")


def from_products(
    shape: tuple[int, int], forward: Callable[[Array], Array], widest: int
) -> sparse.csr_array | None:
    """Probe with combs whose teeth are two spans or more apart, so that no row meets two.

    A second product, with the teeth numbered, tells which of them each row met.
    """
    n, period = shape[1], 2 * widest
    if widest > min(_FULLEST * n, _WIDEST):
        return None
    x = np.random.default_rng(0).standard_normal(n)
    true = forward(x)
    negligible = _NEGLIGIBLE * np.abs(true).max()
    starts = np.arange(n // period + 1) * n // (n // period)
    found, entries = [], 0
    for offset in range(np.diff(starts).max()):
        teeth = (starts[:-1] + offset)[offset < np.diff(starts)]
        comb, numbered = np.zeros((2, n))
        comb[teeth], numbered[teeth] = 1, np.arange(len(teeth))
        values = forward(comb)
        rows = np.flatnonzero(np.abs(values) > negligible)
        met = np.clip(np.rint(forward(numbered)[rows] / values[rows]), 0, len(teeth) - 1)
        found.append((values[rows], rows, teeth[met.astype(int)]))
        if (entries := entries + len(rows)) > MOST_ENTRIES:
            return None
    values, rows, columns = map(np.concatenate, zip(*found, strict=True))
    matrix = sparse.csr_array((values, (rows, columns)), shape)
    # Only a few rows were measured for the period, and any other may be wider.
    return matrix if np.abs(matrix @ x - true).max() <= 100 * negligible else None
