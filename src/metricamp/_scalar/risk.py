"""The expected loss of given estimates."""

import numpy as np
from scipy import special

from metricamp._common.checks import Array, Index
from metricamp._scalar.belief import Belief
from metricamp._scalar.loss import Loss

_TINY = 1e-300


class Risk:
    """The expected loss under each entry's belief: one *row* for each. NaN if out of reach.

    A high power of the error would leave the range of floating point. So there each row's errors
    are counted in its own `unit`, about their size from the estimates ``near``.
    """

    def __init__(self, belief: Belief, loss: Loss, near: Array) -> None:
        self.belief, self.loss, self.unit = belief, loss, None
        self._planar = np.iscomplexobj(belief.slab_moments.mean)
        weights, gaps = belief.atom_weights.T, np.abs(belief.atoms - near[:, None])
        self.blind = np.zeros(len(belief), bool)
        self.finest = np.full(len(belief), np.inf)  # the least width of any part of the slab
        if belief.slab is not None:
            self._shares, self._parts = belief.slab.parts()
            used = self._shares > 0
            self._numbers = np.cumsum(used).reshape(used.shape) - 1
            self._weights = belief.slab_weight[:, None] * self._shares
            _, self._means, variances = (each[self._numbers] for each in self._parts.moments)
            self._deviations = np.sqrt(variances)
            self.blind = self._parts.blind[self._numbers[:, -1]]
            self.finest = np.min(self._deviations, axis=1, where=used, initial=np.inf)
        if loss.exponent > 2:
            if belief.slab is not None:
                reach = self._deviations * np.sqrt(loss.exponent / np.e)
                weights = np.c_[weights, self._weights]
                gaps = np.c_[gaps, np.abs(self._means - near[:, None]) + reach]
            weights = np.where(weights > 0, np.maximum(weights, 1e-200), 0)
            size = np.max(weights ** (1 / loss.exponent) * gaps, axis=1)
            self.unit = np.where(size > 0, size, 1)

    def __call__(self, row: Index, estimate: Array) -> Array:
        """The risk of each estimate in line ``i`` of ``estimate``, under row ``row[i]``."""
        return self.of_atoms(row, estimate) + self.of_slab(row, estimate)

    def _losses(self, row: Index, estimate: Array, truth: Array) -> Array:
        if self.unit is None:
            return self.loss(estimate, truth)
        return self.loss((estimate - truth) / self.unit[row, None], np.zeros(1))

    def of_atoms(self, row: Index, estimate: Array) -> Array:
        belief, risk = self.belief, np.zeros(estimate.shape)
        for value, weights in zip(belief.atoms, belief.atom_weights, strict=True):
            possible = weights[row] > 0
            if possible.any():
                some = slice(None) if possible.all() else possible
                losses = self._losses(row[some], estimate[some], np.array([value]))
                risk[some] += weights[row[some], None] * losses
        if belief.large is not None and np.isnan(self.loss.exponent):
            risk += self._of_small_values(row, estimate)
        return risk

    def _of_small_values(self, row: Index, estimate: Array) -> Array:
        """Where small values count as zero, they get any jump that the loss makes at truth 0."""
        belief, at_zero = self.belief, self.loss(estimate, np.zeros(1))
        assert belief.slab is not None
        small = np.maximum(belief.slab_weight - belief.p_nonzero, 0)[row, None]
        negative = belief.slab.cdf(np.zeros(len(belief)))[row, None]
        jumps = np.zeros(estimate.shape)
        for side, share in (-1, negative), (1, 1 - negative):
            if share.any():
                near, nearer = (self.loss(estimate, np.array([side * x])) for x in (1e-200, _TINY))
                has_limit = np.isclose(near, nearer, atol=0) & np.isfinite(nearer + at_zero)
                jumps += share * np.subtract(at_zero, nearer, out=0 * jumps, where=has_limit)
        return small * jumps

    def of_slab(self, row: Index, estimate: Array) -> Array:
        if self.belief.slab is None:
            return np.zeros(estimate.shape)
        rows = np.repeat(row, estimate.shape[1])
        task, part = np.nonzero(self._weights[rows])
        which, guess = (rows[task], part), estimate.ravel()[task]

        def losses(task: Index, x: Array) -> Array:
            return self._losses(which[0][task], guess[task, None], x)

        def of_distance(task: Index, x: Array) -> Array:
            """The distance to a circular Gaussian has Rice's density: a Gaussian's, times this."""
            r = (x - guess[task, None]) / deviation[task, None]
            factor = np.sqrt(2 * np.pi) * r * special.i0e(r * distance[task, None])
            return np.where(r > 0, factor * losses(task, x), 0)

        if self._planar:
            mean, deviation = self._means[which], self._deviations[which]
            distance, guess = np.abs(guess - mean) / deviation, mean - np.abs(guess - mean)
        integrand = of_distance if self._planar else losses
        loss, gentle = self.loss, self.loss.exponent <= 2
        means = self._parts(integrand, self._numbers[which], loss.breaks(guess), loss.noise, gentle)
        risks = np.bincount(task, self._weights[which] * means, len(rows))
        return risks.astype(np.float64).reshape(estimate.shape)

    def peaks(self) -> Array:
        """For each row, the narrow peaks of the slab, which could make dips in the risk.

        Rows with fewer than others are filled up with their slab's mean.
        """
        _, mean, variance = self.belief.slab_moments
        narrowness = self._deviations / np.sqrt(variance + _TINY)[:, None]
        narrow = (narrowness < 0.25) & (self._shares > 0.02 * narrowness)
        part, places = self._parts.peaks if self._shares.shape[1] == 1 else (np.zeros(0, int), [])
        row, places = np.r_[np.nonzero(narrow)[0], part], np.r_[self._means[narrow], places]
        column = np.arange(len(row)) - np.searchsorted(row, row)
        peaks = np.repeat(mean.real[:, None], column.max(initial=0) + 1, axis=1)
        peaks[row, column] = places
        return peaks
