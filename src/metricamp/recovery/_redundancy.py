"""What looks like data and is none: copies, directions without data, and columns of rounding error.

Centring, regressing out covariates and repeating a row each leave a direction in which both phi
and y are zero. Taken for an observation, it would prove that there is no noise.
"""

from dataclasses import replace

import numpy as np

from metricamp._common.checks import Array, Index
from metricamp._matrices.forms import EPSILON
from metricamp.recovery._task import Task
from metricamp.recovery.diagnostic import _STANDARD_ERRORS

# An empty direction is this much weaker than every other. It need not be zero, since data are
# often rounded after they are centred.
_GAP = 1e-2


def rounding(precision: float = EPSILON) -> float:
    """The relative error that a short calculation leaves: a fifth of the digits are lost."""
    return precision**0.8


def first_copies(labels: np.ndarray, probes: Array, tolerance: float) -> Index:
    """For each item, the first with its label and with the same column of random ``probes``."""
    order = np.lexsort((probes[0], labels))
    apart = np.abs(np.diff(probes[:, order])) > tolerance * np.sqrt(np.mean(probes**2))
    starts = np.flatnonzero(np.r_[True, apart.any(axis=0) | (np.diff(labels[order]) != 0)])
    first = np.empty_like(order)
    first[order] = np.minimum.reduceat(order, starts).repeat(np.diff(starts, append=len(order)))
    return first


def without_repeats(task: Task) -> tuple[Task, Index]:
    """Make a repeated row one row of greater weight. Also give the row that now stands for each."""
    (m, n), values = task.phi.shape, len(np.unique(task.y))
    if not task.gaussian or not task.intercept < values < m:
        return task, task.rows
    norms = np.sqrt(task.phi.energies[1]) if task.phi.stored else np.ones(n)
    inputs = np.random.default_rng(0).standard_normal((2, n)) / np.where(norms, norms, np.inf)
    probes, tolerance = (
        np.array([task.phi.forward(x) for x in inputs]),
        rounding(task.phi.precision),
    )
    first = first_copies(task.y, probes, tolerance)
    kept = np.unique(first)
    # Where phi and y each take few values, independent rows agree in both by chance.
    designs = len(np.unique(first_copies(np.zeros(m), probes, tolerance)))
    if len(kept) == m or len(kept) > max(values, designs):
        return task, task.rows
    # A typical row keeps its weight, so that repeating them all changes nothing.
    typical = np.median(np.bincount(first)[kept])
    scales = np.sqrt(np.bincount(first, task.row_scales**2)[kept] / typical)
    return replace(task.only(kept), scales=scales), task.rows[first]


def without_rounding(task: Task) -> Task:
    """Make zero the columns that are zero but for rounding; with an intercept, constant ones too.

    Standardised, their rounding error would pass for a measurement.
    """
    phi, m = task.phi, len(task.y)
    if not phi.stored or not (seen := phi.reached[1]).any():
        return task
    squares, blank = phi.energies[1], np.zeros(phi.shape[1], bool)
    if len(tiny := np.flatnonzero(seen & (squares < rounding() ** 2 * np.median(squares[seen])))):
        # A column may also be in tiny units, which matters only if y follows it.
        columns, y = phi.columns(tiny).toarray(), task.y - task.y.mean()
        chance = np.linalg.norm(y) * np.sqrt(squares[tiny] / m)
        blank[tiny] = np.abs(y @ columns) <= _STANDARD_ERRORS * chance
    if task.intercept:
        level = np.flatnonzero(seen & (phi.backward(np.ones(m)) ** 2 > (1 - _GAP**2) * m * squares))
        if len(level):
            spans = np.ptp(phi.columns(level).toarray() * 1.0, axis=0)
            blank[level] |= spans <= rounding(task.precision) * np.sqrt(squares[level] / m)
    return replace(task, phi=phi.scaled_columns(1.0 * ~blank)) if blank.any() else task


def without_empty_directions(task: Task) -> Task:
    """Find the directions in which both phi and y vanish, for `Task.white` to leave out."""
    m, n = task.phi.shape
    if not task.gaussian or not task.y.any():
        return task
    if m > 1 and not task.intercept and _centred(task):
        task = replace(task, intercept=True)
    # With many more rows than columns, y strays from their span in directions that cannot be told
    # from empty ones. A few of those matter little.
    if m >= 2 * n:
        return task
    phi, y = task.white()
    empty = _empty_directions(phi.toarray(), y)
    if not empty.size:
        return task
    # Householder's basis stays close to the rows as they were, which message passing prefers.
    basis = np.linalg.qr(empty[rows := phi.reached[0]], mode="complete")[0][:, empty.shape[1] :]
    return replace(task, basis=np.eye(len(y))[:, rows] @ basis)


def _centred(task: Task) -> bool:
    """Whether y and the columns all have means far below those that chance would give."""
    weights = task.row_scales**2
    for each in (np.ones(len(weights)), weights):
        size = _GAP * np.sqrt(np.mean(each**2))
        if abs(each @ task.y) <= size * np.linalg.norm(task.y):
            return bool((task.phi.backward(each) ** 2 <= size**2 * task.phi.energies[1]).all())
    return False


def _empty_directions(array: np.ndarray, y: Array) -> Array:
    """One column for each. They lie below a gap in the spectrum, whatever the units."""
    none = np.empty((len(y), 0))
    norms = np.sqrt(np.einsum("ij,ij->j", array, array, dtype=np.float64))
    array = array / np.where(norms, norms, np.inf)
    rows = array.any(axis=1)
    if rows.sum() < 2:
        return none
    gram = (array @ array.T)[np.ix_(rows, rows)]
    lengths = np.sqrt(np.maximum(np.diag(gram), EPSILON * np.diag(gram).mean()))
    gram, y = gram / np.outer(lengths, lengths), y[rows] / lengths
    # A gap in the top quarter is that of a few strong factors. Below it no eigenvalue exceeds 4.
    most = 3 * len(y) // 4
    try:
        np.linalg.cholesky(gram - 4 * _GAP**2 * np.eye(len(y)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(gram)
    else:
        return none
    values = np.maximum(values, EPSILON * values[-1])
    rises = values[1 : most + 1] / values[:most]
    k = int(rises.argmax()) + 1
    y_vanishes = _GAP**2 * np.mean((y @ vectors[:, :k]) ** 2) <= values[k - 1] * np.mean(y**2)
    # If the columns are independent, a y in their span is simply free of noise.
    if rises.max() < _GAP**-2 or not y_vanishes or len(y) - k >= np.count_nonzero(norms):
        return none
    empty = np.zeros((len(rows), k))
    empty[rows] = vectors[:, :k] / lengths[:, None]
    return empty
