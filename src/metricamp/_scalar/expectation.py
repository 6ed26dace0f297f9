"""The mean of a loss under the posterior of a slab, however far into the tails the loss reaches."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np

from metricamp._common.checks import Array, Index
from metricamp._scalar.quadrature import (
    FRACTIONS,
    WEIGHTS,
    Panels,
    divide_at_breaks,
    integrate,
    roughness,
)
from metricamp._scalar.slab import BATCH, SlabPosterior

#: The values of integrand ``task[i]`` at the points ``x[i]``.
Integrand: TypeAlias = Callable[[Index, Array], Array]

_TOLERANCE = 2e-5  # on the roughness, which is far above the error of Gauss's rule
_REACH = 38.0  # standard deviations, beyond which a Gaussian underflows
_HORIZON, _UNDERFLOW = -600.0, -700.0  # log densities: the last that may matter, and the last seen
_UNSEEN = 1e-9  # the share of a mean that may lie in tails that are not integrated
_VERY_ENDS = np.array([1e-15, 1 - 1e-15])


class Expectation(SlabPosterior):
    """A `SlabPosterior` that integrates functions. Its own panels are the *bulk*."""

    def __call__(
        self, function: Integrand, row: Index, breaks: Array, noise: float, gentle: bool
    ) -> Array:
        """The mean of integrand ``i`` under row ``row[i]``; NaN if its tails are out of reach.

        Its breaks at ``x = breaks[i]`` are cut at, and splitting finds any others. ``noise`` is the
        rounding error of its values. A ``gentle`` one grows no faster than a square.
        """
        blind, remote = self.blind.any(), np.zeros(len(row))

        def assess(panels: Panels) -> tuple[Array, Array]:
            value, error = np.empty((2, len(panels.row)))
            for start in range(0, len(panels.row), BATCH):
                batch = slice(start, start + BATCH)
                part = panels.take(batch)
                x, density = self._recall_density(part._replace(row=row[part.row]))
                losses = function(part.row, x)
                error[batch] = (roughness(losses) - noise) * (density @ WEIGHTS)
                density *= losses
                value[batch] = density @ WEIGHTS
                if blind:
                    beyond = np.abs(x) > self._edge_of_the_prior[row[part.row], None]
                    _note_largest(remote, part.row, density, beyond)
            return np.where(np.isnan(value), np.inf, value), error

        def divide(panels: Panels) -> Panels:
            return divide_at_breaks(function, panels)

        task, source = _repeated(self._first, row)
        panels = self._panels.take(source)._replace(row=task).cut(breaks[task])
        with np.errstate(all="ignore"):
            mean = integrate(assess, panels, len(row), _TOLERANCE + 100 * self._blur[row], divide)
            if blind or not gentle:
                size = np.abs(mean)
                mean += (tails := self._of_tails(function, row, breaks, size, remote))
                mean[np.isinf(tails) | (remote > 1e-6 * (size + np.abs(tails)))] = np.nan
        return mean

    def _of_tails(
        self, function: Integrand, row: Index, breaks: Array, bulk: Array, remote: Array
    ) -> Array:
        """What lies outside the bulk, for the integrands that grow fast enough to see it.

        ``remote`` gathers the largest values that they take where the tails are cut off.
        """
        tails, first, ends, height = self._tails
        task, source = _repeated(first, row)
        at_ends = np.abs(function(task, ends[source]))
        bound = np.maximum(at_ends[:, 0], at_ends[:, 1]) * height[source]
        # Where a loss is 0 on all the bulk, as inside a wide tolerance, the risk is as good as 0.
        seen = (bound > _UNSEEN * bulk[task]) & (bulk[task] > 0)
        if not seen.any():
            return np.zeros(len(row))

        def assess(panels: Panels) -> tuple[Array, Array]:
            own = row[panels.row]
            x, log_density = self._log_density(panels._replace(row=own), FRACTIONS)
            values = function(panels.row, x) * np.exp(log_density)
            values = np.where(log_density > _UNDERFLOW, values, 0)
            beyond = (log_density < _HORIZON) | (np.abs(x) > self._edge_of_the_prior[own, None])
            _note_largest(remote, panels.row, values, beyond)
            return values @ WEIGHTS, roughness(values) - _UNSEEN * bulk[panels.row]

        panels = tails.take(source[seen])._replace(row=task[seen]).cut(breaks[task[seen]])
        return integrate(assess, panels, len(row), _TOLERANCE + 100 * self._blur[row])

    def _log_density(self, panels: Panels, fractions: Array) -> tuple[Array, Array]:
        x, stretch, log_joint = self._log_joint(panels, fractions)
        log_density = log_joint + np.log(stretch) - self._log_mass[panels.row, None]
        return x, np.where(log_density < np.inf, log_density, -np.inf)

    @cached_property
    def blind(self) -> np.ndarray:
        """The rows whose channel is so noisy that it stands for no measurement."""
        return self._deviation > 1e8 * np.abs(self._slab.landmarks).max()

    @cached_property
    def _edge_of_the_prior(self) -> Array:
        """Where such a channel begins to cut the prior's tails off."""
        return np.where(self.blind, self._deviation, np.inf)

    @cached_property
    def _tails(self) -> tuple[Panels, Index, Array, Array]:
        """The panels outside the bulk, where each row's start, their ends, and their density."""
        (row, low, high), slab, every = self._panels, self._slab, np.arange(self._rows)
        inner = Panels(row[1:], high[:-1], low[1:]).take(row[1:] == row[:-1])
        first, last, reach = (
            low[self._first[:-1]],
            high[self._first[1:] - 1],
            _REACH * self._deviation,
        )
        lowest = np.minimum(np.minimum(first, self._q) - reach, slab.landmarks[0])
        highest = np.maximum(np.maximum(last, self._q) + reach, slab.landmarks[-1])
        gaps = inner.join(Panels(every, np.maximum(lowest, slab.low), first))
        gaps = gaps.join(Panels(every, last, np.minimum(highest, slab.high)))
        gaps = gaps.take(gaps.high > gaps.low)
        around_q = self._q[gaps.row, None] + reach[gaps.row, None] * [-1, 0, 1]
        panels = gaps.cut(np.c_[around_q, np.tile(slab.landmarks, (len(gaps.row), 1))])
        while True:
            ends, logs = self._log_density(panels, _VERY_ENDS)
            highest, lowest = np.maximum(*logs.T), np.minimum(*logs.T)
            alive = highest > _UNDERFLOW
            # Most nodes of such a panel would see nothing.
            vast = alive & np.isfinite(lowest) & (lowest < 2 * _UNDERFLOW)
            vast &= panels.high - panels.low > 1e-12 * np.abs(panels.low)
            if not vast.any():
                break
            panels = panels.take(alive & ~vast).join(panels.take(vast).split(8))
        keep = np.flatnonzero(alive)[np.argsort(panels.row[alive], kind="stable")]
        starts = np.searchsorted(panels.row[keep], np.arange(self._rows + 1))
        inside = np.clip(
            ends[keep], np.nextafter(slab.low, np.inf), np.nextafter(slab.high, -np.inf)
        )
        return panels.take(keep), starts, inside, np.exp(highest[keep])

    @cached_property
    def _whole(self) -> tuple[np.ndarray, Array, Array]:
        """A sorted key for each panel of the bulk, and `_density` on them."""
        return self._panels.row + 1j * self._panels.low, *self._density(self._panels)

    def _recall_density(self, panels: Panels) -> tuple[Array, Array]:
        """`_density`, computed only for the panels that a break has cut."""
        keys, x, density = self._whole
        nearest = np.searchsorted(keys, panels.row + 1j * panels.low, side="right") - 1
        whole = self._panels.take(nearest)
        cut = (whole.low != panels.low) | (whole.high != panels.high)
        x, density = x.take(nearest, axis=0), density.take(nearest, axis=0)
        x[cut], density[cut] = self._density(panels.take(cut))
        return x, density

    @property
    def peaks(self) -> tuple[Index, Array]:
        """The rows and places where mass is gathered far more tightly than the variance says."""
        row, low, high = self._panels
        narrowness = np.sqrt(self._spread / (self.moments.variance[row] + 1e-300))
        tight = (narrowness < 0.25) & (self._share > np.minimum(0.03, 4 * narrowness))
        # A pole at 0 makes a whole staircase of such panels, and 0 is always tried.
        tight &= (0 not in self._slab._poles) | (np.minimum(abs(low), abs(high)) > high - low)
        return row[tight], self._centre[tight]


def _note_largest(largest: Array, task: Index, values: Array, where: np.ndarray) -> None:
    np.maximum.at(largest, task, np.abs(values).max(axis=1, where=where, initial=0))


def _repeated(first: Index, row: Index) -> tuple[Index, Index]:
    """For each task, the panels of its row: the task's number and the panel's, pair by pair."""
    counts = np.diff(first)[row]
    task = np.repeat(np.arange(len(row)), counts)
    return task, np.arange(len(task)) + (first[row] - np.cumsum(counts) + counts)[task]
