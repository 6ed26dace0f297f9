"""Piecewise polynomials: to tabulate a costly function, and to find where one breaks."""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from metricamp._common.checks import Array
from metricamp._common.jit import jit
from metricamp._scalar.quadrature import Panels


class Stencil:
    """Interpolation through Chebyshev points of [-1, 1], the two ends included.

    Given two sizes it covers the square, and takes the values on its `grid` as one flat axis.
    """

    def __init__(self, *sizes: int, inset: float = 0.0) -> None:
        self.sizes, self.size = sizes, math.prod(sizes)
        axes = [chebyshev.chebpts2(size) * (1 - 2 * inset) for size in sizes]
        self.nodes, self.fractions = axes[0], (axes[0] + 1) / 2
        self.grid = (np.reshape(np.meshgrid(*axes, indexing="ij"), (len(sizes), -1)) + 1) / 2
        basis, powers = (
            reduce(np.kron, [vander(nodes, len(nodes) - 1) for nodes in axes])
            for vander in (chebyshev.chebvander, polynomial.polyvander)
        )
        tail = (np.subtract(sizes, 2) <= np.indices(sizes).reshape(len(sizes), -1).T).any(axis=1)
        self._to_tail = np.linalg.inv(basis)[tail].T
        self._from_tail = basis[:, tail].T
        self._to_powers = np.linalg.inv(powers).T

    def error(self, values: Array) -> Array:
        """The size of the last two Chebyshev terms, which bounds the error of a smooth function."""
        return np.abs(values @ self._to_tail).sum(axis=-1)

    def coarsen(self, values: Array) -> Array:
        """The values at the nodes without those two terms."""
        return values - values @ self._to_tail @ self._from_tail

    def powers(self, values: Array) -> Array:
        """The interpolant's coefficients. Working from the first value keeps a constant exact."""
        coefficients = (values - values[..., :1]) @ self._to_powers
        coefficients[..., 0] += values[..., 0]
        return coefficients

    def interpolate(self, values: Array, cell: np.ndarray, t: Array) -> Array:
        """Evaluate the interpolants of ``values[:, cell[i]]`` at the points ``t[:, i]``."""
        powers = self.powers(values).reshape(*values.shape[:2], self.sizes[0], -1)
        terms = [
            horner(np.ascontiguousarray(each), cell, t[0]) for each in np.moveaxis(powers, 3, 0)
        ]
        return reduce(lambda total, term: total * t[-1] + term, reversed(terms))


@jit
def horner(coefficients: Array, panel: np.ndarray, t: Array) -> Array:
    """Evaluate polynomials ``coefficients[:, panel[i]]`` at ``t[i]``."""
    result = np.zeros((coefficients.shape[0], len(t)))
    for function in range(coefficients.shape[0]):
        values = result[function]
        for power in range(coefficients.shape[2] - 1, -1, -1):
            terms = coefficients[function, :, power].copy()
            for i in range(len(t)):
                values[i] = values[i] * t[i] + terms[np.uint64(panel[i])]
    return result


def zones(q: Array, width: float | Array) -> np.ndarray:
    """Number intervals of q that are about ``width`` wide near 0, and double away from it."""
    zone = np.floor(np.arcsinh(q * (np.log(2) / width)) / np.log(2))
    return (zone - zone.min()).astype(np.intp)


def tabulate(
    function: Callable[..., Array],
    points: Array,
    cell: np.ndarray,
    stencil: Stencil,
    accept: Callable[[Array, Array], np.ndarray],
    margin: float = 0.0,
) -> Array:
    """Evaluate ``function(*points)``, in one or two coordinates, from far fewer calls.

    ``function`` returns one row for each of its outputs. ``cell`` numbers the box that each point
    starts in. ``accept(nodes, values)`` says which boxes a polynomial describes; the others are
    split, until they hold so few points that those are computed directly. So nothing is ever
    interpolated across a jump. The nodes reach past the points by ``margin`` of a box's width.
    """
    result, waiting = None, np.arange(len(cell))
    while True:
        counts = np.bincount(cell)
        low, high = np.full((2, len(points), len(counts)), [[[np.inf]], [[-np.inf]]])
        for axis, coordinate in enumerate(points):
            np.minimum.at(low[axis], cell, coordinate)
            np.maximum.at(high[axis], cell, coordinate)
        full = (counts > 2 * stencil.size) & (high > low).any(axis=0)
        in_full = full[cell]
        lone = points.compress(~in_full, axis=1)
        _, first, copies = np.unique(lone[0] + 1j * lone[-1], True, True)
        width = high[:, full] - low[:, full]
        low, width = low[:, full] - margin * width, (1 + 2 * margin) * width
        nodes = low[:, :, None] + width[:, :, None] * stencil.grid[:, None]
        values = function(*np.hstack([lone[:, first], nodes.reshape(len(points), -1)]))
        if result is None:
            result = np.empty((len(values), len(cell)))
        result[:, waiting[~in_full]] = values[:, copies]
        if not full.any():
            return result
        values = values[:, len(first) :].reshape(len(values), *nodes.shape[1:])
        waiting, cell = waiting[in_full], (np.cumsum(full) - 1)[cell[in_full]]
        points, width = points.compress(in_full, axis=1), np.where(width > 0, width, 1)
        t = (points - low.take(cell, axis=1)) / width.take(cell, axis=1) * 2 - 1
        result[:, waiting] = stencil.interpolate(values, cell, t)
        rough = ~accept(nodes, values)[cell]
        if not rough.any():
            return result
        waiting, points, cell = waiting[rough], points[:, rough], cell[rough]
        pieces = 4 // len(points)
        for each in t[:, rough]:
            cell = pieces * cell + np.minimum(pieces * (each + 1) / 2, pieces - 1).astype(np.intp)


_PROBE = Stencil(9)


def find_breaks(function: Callable[[Array], Array], edges: Array, noise: float, most: int) -> Array:
    """Locate the jumps and kinks of a function between ``edges``: the ``most`` largest.

    Under magnification a smooth function turns into a polynomial, and a break does not.
    """
    panels = Panels.between(edges[None])
    found, sizes = [], []
    size = middles = np.empty(0)
    for level in range(18):
        points = panels.at(_PROBE.fractions)
        with np.errstate(all="ignore"):
            values = function(points.ravel()).reshape(points.shape)
            error, change = _PROBE.error(values), np.ptp(values, axis=1)
            blur = 4e-16 * np.abs(points[:, 0]) / (panels.high - panels.low)
            floor = (1e-7 + np.minimum(blur, 1e-3)) * change + 1e-14 * np.abs(values).max(axis=1)
            rough = (error > floor + noise) & (blur < 0.1)
        if level > 3:
            ended = np.setdiff1d(panels.row, panels.row[rough])
            found.append(middles[ended])
            sizes.append(size[ended])
        if not rough.any():
            break
        size = error if level <= 2 else size[panels.row]
        keep = np.flatnonzero(rough)[np.argsort(-size[rough], kind="stable")[: 8 * most]]
        size, middles = size[keep], points[keep, _PROBE.size // 2]
        # Uneven pieces, so that a break at a round number does not fall on an edge.
        parents = panels.take(keep)._replace(row=np.arange(len(keep)))
        panels = parents.cut(parents.at((np.arange(1, 12) + 0.1 * np.pi) / 12.5))
    if not found:
        return np.empty(0)
    return np.sort(np.concatenate(found)[np.argsort(-np.concatenate(sizes), kind="stable")[:most]])
