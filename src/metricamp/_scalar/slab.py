"""The continuous part of a prior, and its posterior in a scalar Gaussian channel, by quadrature."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from metricamp._common.checks import Array, Index
from metricamp._scalar.quadrature import (
    FRACTIONS,
    WEIGHTS,
    Panels,
    roughness,
    row_sums,
)

EPSILON = np.finfo(np.float64).eps
_WINDOW = np.array([-10.5, -3.5, 3.5, 10.5])  # first edges around q, in standard deviations
_NEGLIGIBLE = 48.0  # nats below the peak
_ENDS = FRACTIONS[[0, -1]]
BATCH = 1024  # panels whose nodes fit in the cache together


class SlabMoments(NamedTuple):
    """The log density of q, and the mean and variance of x given q, for x from the slab."""

    log_evidence: Array
    mean: Array
    variance: Array


class Slab:
    """A continuous distribution, described for quadrature.

    Parameters
    ----------
    log_density
        The log of the normalised density, applied elementwise inside the support.
    landmarks
        The two ends of the support, which may be infinite, and points between them: every kink,
        jump or pole of the density, and enough others to span its mass, tails included.
    """

    def __init__(self, log_density: Callable[[Array], Array], landmarks: ArrayLike) -> None:
        marks = np.unique(np.asarray(landmarks, dtype=np.float64))
        if np.isnan(marks).any() or np.isfinite(marks).sum() < 2:
            raise ValueError(f"landmarks must hold two finite points and no NaN, got {marks}")
        self.log_density = log_density
        self.low, self.high = marks[0], marks[-1]
        marks = marks[np.isfinite(marks)]
        self._poles, self._orders = self._find_poles(marks)
        self._watersheds = (self._poles[1:] + self._poles[:-1]) / 2
        self.landmarks = np.union1d(marks, self._watersheds)

    def _log_density_anywhere(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where((self.low < x) & (x < self.high), self.log_density(x), -np.inf)

    def _find_poles(self, marks: Array) -> tuple[Array, Array]:
        """The landmarks near which the density grows as distance ** (order - 1)."""
        gaps = np.diff(marks)
        starts, steps = np.r_[marks[:-1], marks[1:]], np.r_[gaps, -gaps]
        near = np.where(starts == 0, 1e-100, 1e-12) * np.maximum(np.abs(steps), np.abs(starts))
        points = starts[:, None] + (np.sign(steps) * near)[:, None] * [1, 100]
        with np.errstate(all="ignore"):
            rise = np.diff(self.log_density(points)) / np.diff(
                np.log(abs(points - starts[:, None]))
            )
        # Rounding makes the usual orders exact, and powers such as 2 are quick.
        orders = np.round(1 + rise[:, 0], 4)
        is_pole = (orders > 0) & (orders < 0.99)
        poles, first = np.unique(starts[is_pole], return_index=True)
        return poles, orders[is_pole][first]

    def place(self, panels: Panels, fractions: Array) -> tuple[Array, Array]:
        """Points across each panel, and the derivative of the map from fractions to points.

        Beside a pole the points are even in distance ** order, in which the density is bounded.
        For a Weibull slab this is the substitution u = x ** k.
        """
        if not len(self._poles):
            return panels.at(fractions), (panels.high - panels.low)[:, None]
        middle = (panels.low + panels.high) / 2
        nearest = np.searchsorted(self._watersheds, middle)[:, None] if len(self._poles) > 1 else 0
        pole, order = self._poles[nearest], self._orders[nearest]
        start = np.abs(panels.low[:, None] - pole) ** order
        width = np.abs(panels.high[:, None] - pole) ** order - start
        u = width * fractions
        u += start
        np.maximum(u, (1e-290 + 8 * EPSILON * np.abs(pole)) ** order, out=u)
        x = u ** (1 / order)
        stretch = np.divide(x, u, out=u)
        stretch *= np.abs(width) / order
        x *= np.sign(width)
        x += pole
        return x, stretch


class SlabPosterior:
    """The distribution of x given q = x + N(0, mu), for x from the slab: one row for each q."""

    def __init__(self, slab: Slab, q: Array, mu: float | Array) -> None:
        self._slab, self._q, self._rows = slab, q, len(q)
        # Below this the panels around q would have no width in floating point.
        deviation = np.maximum(np.sqrt(mu), 1e-13 * np.abs(q))
        self._deviation, self._steepness = deviation, np.sqrt(0.5) / deviation
        edges = np.empty((len(q), len(slab.landmarks) + len(_WINDOW)))
        edges[:, : len(_WINDOW)] = q[:, None] + deviation[:, None] * _WINDOW
        edges[:, len(_WINDOW) :] = slab.landmarks
        panels = Panels.between(np.clip(edges, slab.low, slab.high))
        with np.errstate(divide="ignore", under="ignore"):
            mean, variance = self._refine(self._discard_remote(panels))
        log_evidence = self._log_mass - np.log(deviation * np.sqrt(2 * np.pi))
        self.moments = SlabMoments(log_evidence, mean, variance)

    def _log_joint(self, panels: Panels, fractions: Array) -> tuple[Array, Array, Array]:
        x, stretch = self._slab.place(panels, fractions)
        gap = x - self._q[panels.row, None]
        gap *= self._steepness[panels.row, None]
        gap *= gap
        return x, stretch, np.subtract(self._slab.log_density(x), gap, out=gap)

    def _row_maximum(self, panels: Panels, values: Array) -> Array:
        maximum = np.full(self._rows, -np.inf)
        np.maximum.at(maximum, panels.row, values)
        return maximum

    def _discard_remote(self, panels: Panels) -> Panels:
        _, stretch, log_joint = self._log_joint(panels, _ENDS)
        log_joint += np.log(stretch)
        height = np.maximum(log_joint[:, 0], log_joint[:, 1])
        return panels.take(height >= self._row_maximum(panels, height)[panels.row] - _NEGLIGIBLE)

    def _refine(self, panels: Panels) -> tuple[Array, Array]:
        """Split panels until they resolve the posterior, and return its mean and variance."""
        summary, fresh = np.empty((7, 0)), panels
        most = self._rows * (len(self._slab.landmarks) + 2000)
        while len(panels.row) < most:
            summary = np.hstack([summary, self._summarise(fresh)])
            log_scale, mass, centre, spread, rough, brink, faintest = summary
            row, peak = panels.row, self._row_maximum(panels, log_scale)
            scale = np.exp(log_scale - peak[row])
            total = row_sums(row, scale * mass, self._rows)
            scale /= total[row]
            share = scale * mass
            mean = row_sums(row, share * centre, self._rows)
            spread = spread + (centre - mean[row]) ** 2
            variance = row_sums(row, share * spread, self._rows)
            # Gauss's rule has twice the degree of the polynomial that `rough` tests.
            error = scale * np.maximum(rough**2 / mass, brink)
            error *= 1 + spread / (variance[row] + 1e-300)
            blur = EPSILON * (np.abs(peak) + np.abs(self._q) * self._steepness)
            narrow = panels.high - panels.low < 1e3 * EPSILON * np.abs(centre)
            # A steep loss weighs the faint end of a panel, which must not be lost to underflow.
            faint = (faintest < np.exp(-250)) & (share > np.exp(-_NEGLIGIBLE))
            unresolved = ((error > (1e-8 + (30 * blur) ** 2)[row]) | faint) & ~narrow
            if not unresolved.any():
                break
            coarse = panels.take(unresolved)
            fresh = coarse.cut(self._slab.place(coarse, np.array([0.5]))[0])
            panels, summary = panels.take(~unresolved).join(fresh), summary[:, ~unresolved]
        else:
            raise ValueError("the slab's density is too irregular to integrate, or periodic")
        self._log_mass, self._blur = peak + np.log(total), blur
        keep = np.flatnonzero(share > np.exp(-_NEGLIGIBLE))
        keep = keep[np.lexsort((panels.low[keep], row[keep]))]
        self._panels, self._share = panels.take(keep), share[keep]
        self._centre, self._spread = centre[keep], summary[3, keep]
        return mean, variance

    def _summarise(self, panels: Panels) -> Array:
        """Each panel's log scale and, on that scale, its moments and signs of trouble."""
        summary = np.empty((7, len(panels.row)))
        for start in range(0, len(panels.row), BATCH):
            batch = slice(start, start + BATCH)
            x, stretch, log_joint = self._log_joint(panels.take(batch), FRACTIONS)
            log_joint += np.log(stretch)
            log_scale = np.maximum(log_joint.max(axis=1), -1e300)
            values = np.exp(np.maximum(log_joint - log_scale[:, None], -300))
            mass = values @ WEIGHTS
            centre = (values * x) @ WEIGHTS / mass
            spread = (values * (x - centre[:, None]) ** 2) @ WEIGHTS / mass
            # Mass at the very end of a panel, where the rule has no weight.
            brink = np.maximum(values[:, 0], values[:, -1]) > 1e3 * mass
            faintest = np.minimum(values[:, 0], values[:, -1])
            summary[:, batch] = log_scale, mass, centre, spread, roughness(values), brink, faintest
        return summary

    @cached_property
    def _first(self) -> Index:
        """Where each row's panels start."""
        return np.searchsorted(self._panels.row, np.arange(self._rows + 1))

    def _density(self, panels: Panels, fractions: Array = FRACTIONS) -> tuple[Array, Array]:
        """Points across each panel, and the posterior's density there for each unit of fraction."""
        x, stretch, density = self._log_joint(panels, fractions)
        density -= self._log_mass[panels.row, None]
        np.exp(np.clip(density, -300, 300, out=density), out=density)
        density *= stretch
        return x, density

    def cdf(self, x: Array) -> Array:
        below = self._panels.high <= x[self._panels.row]
        across = self._panels.take((self._panels.low < x[self._panels.row]) & ~below)
        with np.errstate(divide="ignore", under="ignore"):
            part = self._density(across._replace(high=x[across.row]))[1] @ WEIGHTS
        whole = row_sums(self._panels.row, self._share * below, self._rows)
        return whole + row_sums(across.row, part, self._rows)

    def quantile(self, level: Array) -> Array:
        """Find the panel in which each row's mass reaches ``level``, then the point within it."""
        row, first = self._panels.row, self._first
        shares = np.zeros((self._rows, np.diff(first).max() + 1))
        shares[row, np.arange(len(row)) - first[row] + 1] = self._share
        below = np.cumsum(shares, axis=1)
        column = np.clip((below < level[:, None]).sum(axis=1) - 1, 0, np.diff(first) - 1)
        panels = self._panels.take(first[:-1] + column)
        wanted = level - below[np.arange(self._rows), column]

        # Newton's method on the fraction of the panel, inside a shrinking bracket.
        low, high, fraction = np.zeros(self._rows), np.ones(self._rows), np.full(self._rows, 0.5)
        with np.errstate(divide="ignore", under="ignore"):
            for _ in range(60):
                density = self._density(panels, fraction[:, None] * FRACTIONS)[1]
                excess = density @ WEIGHTS * fraction - wanted
                low, high = np.where(excess < 0, [fraction, high], [low, fraction])
                step = excess / density[:, -1]
                inside = (low <= fraction - step) & (fraction - step <= high)
                previous, fraction = fraction, np.where(inside, fraction - step, (low + high) / 2)
                if (np.abs(fraction - previous) < 1e-9 + self._blur).all():
                    break
        return self._slab.place(panels, fraction[:, None])[0][:, 0]
