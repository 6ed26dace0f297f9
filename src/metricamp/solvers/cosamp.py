"""Compressive sampling matching pursuit, the paper's greedy rival."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from metricamp._common import checks
from metricamp._common.checks import Array, Index
from metricamp._common.labels import align
from metricamp._matrices.forms import ROUNDING, Operator
from metricamp.operators import as_operator
from metricamp.solvers._mixing import pooled
from metricamp.solvers.fit import ConvergenceWarning

_PATIENCE = 10  # with noise the support never settles, and a mean can stall it for a while
_PATIENCE_CENTRED = 4  # once that is removed, waiting longer gains nothing
_PROGRESS = 0.99  # a smaller cut in the residual is only the support churning in the noise
_STALL = 1.2  # a run that succeeds leaves a residual within about a tenth of the noise
_SMALL = 2**16  # entries of a least-squares problem that is cheap to solve exactly
_EXACT = 1e-11  # the gradient that is left in such a problem, as a share of its target
_ENOUGH = 3e-4  # and in a larger one, since the next fit carries on from it
_LOOSE = 2e-2  # and for a large matrix of bits, whose columns are far from dependent
_ROUGH = 3e-3  # the relative error of products that a fit so inexact can bear
_LARGE = 2**24  # entries below which they save too little to be worth changing the path
_VISIBLE = 0.1  # an error below this share of the residual moves its size by under 1%
_MOST_STEPS = 300  # of conjugate gradients, which only nearly dependent columns need


def cosamp(
    phi: Any, y: ArrayLike, sparsity: int, *, max_iterations: int = 200, centre: bool = False
) -> Array:
    """Estimate a signal with at most ``sparsity`` non-zeros, as Needell and Tropp give it.

    It stops once ten iterations in a row fail to cut the residual by 1%, and returns the iterate
    with the least residual. It warns if ``max_iterations`` comes first, or if no iterate explains
    ``y`` better than zero does. It does not know the noise, so it cannot tell a stall from success.

    With ``centre``, the direction that the columns share is first projected out of ``phi`` and
    ``y``, as `gamp` does. That usually helps on a matrix with a mean, such as the paper's, where
    four idle iterations then end the run. It changes nothing on a matrix without one.

    Notes
    -----
    Each iteration merges the support with the ``2 * sparsity`` columns most correlated with the
    residual, fits them by least squares, and keeps the ``sparsity`` largest coefficients, with no
    second fit. The method assumes columns of like norm, so unlike ones are compared as if rescaled.

    On a matrix with a mean, pruning leaves a large common offset in the residual, which says little
    about the error. Iterates are therefore judged by the rest of the residual, centred or not.
    """
    operator = as_operator(phi)
    y, (m, n) = checks.measurements(align(phi, y).y, operator.shape), operator.shape
    sparsity = checks.count("sparsity", sparsity, least=0)
    max_iterations = checks.count("max_iterations", max_iterations)
    if not isinstance(centre, bool | np.bool_):
        raise TypeError(f"centre must be True or False, got {centre!r}")
    if sparsity > n:
        raise ValueError(f"sparsity is {sparsity}, but phi has only {n} columns")
    x, y = np.zeros(n), np.where(operator.energies[0] > 0, y, 0)
    if sparsity == 0 or not y.any():
        return x

    shared, _, centred, roughness = operator.split
    removed, energies = (shared, centred[1]) if centre else (np.zeros(m), operator.energies[1])
    rough = roughness < _ROUGH and m * n >= _LARGE
    patience = _PATIENCE_CENTRED if removed.any() else _PATIENCE
    usable = np.flatnonzero(energies > ROUNDING * operator.energies[1])
    norms = np.ones(n)
    norms[usable] = np.sqrt(pooled(energies[usable], m))

    residual, best, least, milestone, idle = _without(removed, y), x, np.inf, np.inf, 0
    of_zero, whole = float(np.linalg.norm(residual)), float(np.linalg.norm(_without(shared, y)))
    size, loose = whole, rough and operator.is_packed and m * sparsity > _SMALL
    for _ in range(max_iterations):
        proxy = (operator.rough_backward if rough else operator.backward)(residual) / norms
        chosen = x != 0
        chosen[usable[_largest(proxy[usable], 2 * sparsity)]] = True
        merged = np.flatnonzero(chosen)
        columns = operator.columns(merged)
        share = _EXACT if m * len(merged) <= _SMALL else _ENOUGH
        enough = _LOOSE * size if loose else share * float(np.linalg.norm(residual))
        if share == _EXACT and columns.stored and not (columns.is_packed or columns.is_sparse):
            array = _without(removed, columns.toarray() / norms[merged])
            step = np.linalg.lstsq(array, residual)[0]
        else:
            step = _descend(columns, norms[merged], removed, proxy[merged], enough, rough)
        fitted = x[merged] + step / norms[merged]
        kept = _largest(fitted * norms[merged], sparsity)
        x = np.zeros(n)
        x[merged[kept]] = fitted[kept]
        noisy = rough and _VISIBLE * least > roughness * whole
        w = (columns.rough_forward if noisy else columns.forward)(x[merged])
        residual = _without(removed, y - w)

        size = float(np.linalg.norm(_without(shared, residual)))
        milestone, idle = (size, 0) if size < _PROGRESS * milestone else (milestone, idle + 1)
        if size < least:
            best, least = x, size
        if idle == patience or size <= ROUNDING * np.linalg.norm(y):
            break
    else:
        message = f"CoSaMP had not settled after {max_iterations} iterations"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    if least > of_zero + ROUNDING * np.linalg.norm(y):
        message = "CoSaMP did not converge: its estimate explains y worse than zero does"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return best


def _stalled(phi: Any, y: Array, estimate: Array, x: Array) -> bool:
    """Whether CoSaMP stopped short, which only a simulation that knows ``x`` can tell.

    The truth is as sparse as the estimate, so a clearly smaller residual was there to be found.
    """
    operator = as_operator(phi)
    used, seen = np.union1d(0, np.flatnonzero(np.hypot(estimate, x))), operator.energies[0] > 0
    columns = operator.columns(used)
    left, noise = (
        _without(operator.split.u, seen * (y - columns @ each[used])) for each in (estimate, x)
    )
    return bool(np.linalg.norm(left) > _STALL * np.linalg.norm(noise) + 1e-9 * np.linalg.norm(y))


def _without(direction: Array, values: Array) -> Array:
    """Project a unit vector, or nothing if it is zero, out of a vector or out of each column."""
    along = direction @ values
    return values - (direction * along if values.ndim == 1 else np.outer(direction, along))


def _largest(values: Array, count: int) -> Index:
    return np.argpartition(-np.abs(values), min(count, len(values)) - 1)[:count]


def _descend(
    columns: Operator, norms: Array, removed: Array, gradient: Array, enough: float, rough: bool
) -> Array:
    """Least squares by conjugate gradients. SciPy's would take longer than the packed products."""
    forward = columns.rough_forward if rough else columns.forward
    backward = columns.rough_backward if rough else columns.backward
    z, direction, size = np.zeros(len(norms)), gradient, gradient @ gradient
    for _ in range(_MOST_STEPS):
        if size <= enough**2:
            break
        image = _without(removed, forward(direction / norms))
        length = size / (image @ image)
        z, gradient = z + length * direction, gradient - length * backward(image) / norms
        size, last = gradient @ gradient, size
        direction = gradient + size / last * direction
    return z
