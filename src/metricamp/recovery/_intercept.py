"""Remove an unknown constant from y, at the price of exactly one measurement.

Subtracting the mean would leave M residuals with only M - 1 degrees of freedom, and EM would read
the missing one as proof that there is no noise. A reflection drops it, and keeps the noise white.
"""

from collections.abc import Iterator

import numpy as np

from metricamp._common.checks import Array
from metricamp._matrices.forms import BLOCK, Dense, Operator, row_blocks
from metricamp._matrices.free import MatrixFree


def contrasts(rows: Array, scales: Array | None = None) -> Array:
    """M - 1 orthonormal combinations of the rows times their scales, each blind to a constant."""
    scales, along, lever = _reflection(len(rows), scales)
    gaps = np.subtract(rows[:-1], rows[-1], dtype=np.float64).T
    gaps *= scales
    gaps -= np.multiply.outer(gaps @ along, lever)
    return gaps.T


def contrasts_in_blocks(phi: Operator, scales: Array, entries: int) -> Iterator[Array]:
    """The `contrasts` of a stored matrix, in blocks of rows with about this many entries."""
    (m, n), (scales, along, lever) = phi.shape, _reflection(phi.shape[0], scales)
    last = phi.rows(slice(m - 1, m)).toarray()

    def gaps(entries: int) -> Iterator[tuple[slice, Array]]:
        for rows in row_blocks((m - 1, n), entries):
            block = phi.rows(slice(*rows.indices(m - 1))).toarray()
            yield rows, np.subtract(block, last, dtype=np.float64) * scales[rows, None]

    shared = sum(along[rows] @ block for rows, block in gaps(BLOCK))
    for rows, block in gaps(entries):
        block -= np.outer(lever[rows], shared)
        yield block


def from_contrasts(s: Array, scales: Array | None) -> Array:
    scales, along, lever = _reflection(len(s) + 1, scales)
    gaps = scales * (s - (s @ lever) * along)
    return np.append(gaps, -gaps.sum())


def _reflection(m: int, scales: Array | None) -> tuple[Array, Array, Array]:
    """The scales and the two vectors of the reflection, without the row that it drops."""
    scales = np.ones(m) if scales is None else scales
    along = scales / np.linalg.norm(scales)
    return scales[:-1], along[:-1], along[:-1] / (1 + along[-1])


def without_constant(phi: Operator, scales: Array | None = None) -> Operator:
    """The `contrasts` of a matrix: an array if that is small, and otherwise an operator."""
    m, n = phi.shape
    if phi.fits_dense:
        return Dense(contrasts(phi.toarray(), scales))
    return MatrixFree(
        (m - 1, n),
        lambda x: contrasts(phi.forward(x), scales),
        lambda s: phi.backward(from_contrasts(s, scales)),
        phi.precision,
    )
