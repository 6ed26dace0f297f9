"""Mixtures of Gaussians. A scalar channel turns one into another, so one form serves for both."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from metricamp._common.checks import Array
from metricamp._scalar.expectation import Expectation
from metricamp._scalar.slab import Slab, SlabMoments
from metricamp._scalar.truncated import positive_moments


def log_normal(x: Array | float, variance: Array | float) -> Array:
    """The log density of N(0, variance); for a complex x, of the circular Gaussian."""
    if np.iscomplexobj(x):
        return -squared(x) / variance - np.log(np.pi * variance)
    return np.square(x) * (-0.5 / variance) - 0.5 * np.log(2 * np.pi * variance)


def squared(x: Any) -> Array:
    return x.real**2 + x.imag**2 if np.iscomplexobj(x) else x * x


def normalise(log_joint: Array) -> tuple[Array, Array]:
    """The log of each column's sum, and each row's share of it."""
    if len(log_joint) == 1:
        return log_joint[0], np.ones((1, 1))
    peak = log_joint.max(axis=0)
    shares = np.exp(log_joint - peak)
    total = shares.sum(axis=0)
    shares /= total
    return peak + np.log(total), shares


class Gaussians(NamedTuple):
    """A row for each Gaussian, and a column for each entry or one for all. Weights sum to 1.

    With complex centres the Gaussians are circular, and a variance is that of both parts together.
    """

    weights: Array
    centres: Array
    variances: Array
    cut: bool  # whether each is cut off at zero, keeping its weight

    def take(self, entries: Any) -> "Gaussians":
        weights, centres, variances = (each[:, entries] for each in np.broadcast_arrays(*self[:3]))
        return Gaussians(weights, centres, variances, self.cut)

    def joint(self, q: Array, mu: float | Array) -> tuple[Array, "Gaussians"]:
        """Bayes' rule for each Gaussian: the log of its weighted evidence, and its posterior."""
        total, gap = self.variances + mu, q - self.centres
        gain = self.variances / total
        after = self._replace(centres=self.centres + gain * gap, variances=gain * mu)
        log_joint = log_normal(gap, total) + (np.log(self.weights) - self._log_masses)
        return (log_joint + after._log_masses if self.cut else log_joint), after

    def given(self, q: Array, mu: float | Array) -> tuple[SlabMoments, "Gaussians"]:
        """The posterior in the channel q = x + N(0, mu)."""
        log_joint, after = self.joint(q, mu)
        log_evidence, weights = normalise(log_joint)
        after = after._replace(weights=weights)
        return SlabMoments(log_evidence, *after.moments), after

    @property
    def own_moments(self) -> tuple[Array, Array]:
        """The mean and variance of each Gaussian, after the cut."""
        if not self.cut:
            return self.centres, self.variances
        deviations = np.sqrt(self.variances)
        first, second = positive_moments(self.centres / deviations)
        return deviations * first, self.variances * second

    @property
    def moments(self) -> tuple[Array, Array]:
        means, variances = self.own_moments
        if len(means) == 1:
            return means[0], np.full(means.shape[1], variances[0])
        mean = np.sum(self.weights * means, axis=0)
        return mean, np.sum(self.weights * (variances + squared(means - mean)), axis=0)

    def log_density(self, x: Array) -> Array:
        with np.errstate(divide="ignore"):
            logs = log_normal(x - self.centres, self.variances) + np.log(self.weights)
        logs = np.logaddexp.reduce(logs - self._log_masses)
        return np.where(x > 0, logs, -np.inf) if self.cut else logs

    def cdf(self, x: Array) -> Array:
        z = (x - self.centres) / np.sqrt(self.variances)
        if self.cut:
            below = -np.expm1(np.minimum(special.log_ndtr(-z) - self._log_masses, 0))
        else:
            below = special.ndtr(z)
        return np.sum(self.weights * below, axis=0)

    def quantile(self, level: Array) -> Array:
        """By bisection, between the least and the greatest of the Gaussians' own quantiles."""
        z = -special.ndtri_exp(np.log1p(-level) + self._log_masses)
        own = np.maximum(self.centres + np.sqrt(self.variances) * z, 0 if self.cut else -np.inf)
        low, high = own.min(axis=0), own.max(axis=0)
        for _ in range(52 if len(own) > 1 else 0):
            middle = (low + high) / 2
            low, high = np.where(self.cdf(middle) < level, [middle, high], [low, middle])
        return high

    def parts(self) -> tuple[Array, Expectation]:
        """Each entry's weights, and a row for each that is not 0. A complex one gives its axis."""
        weights, centres, variances = (each.T for each in np.broadcast_arrays(*self[:3]))
        used, dimensions = weights > 0, 1 + np.iscomplexobj(centres)
        # Under a flat density the posterior of a channel is a Gaussian, cut off or not.
        widest = np.max(np.abs(centres) + 11 * np.sqrt(variances))
        flat = Slab(
            np.zeros_like, [0 if self.cut else -np.inf, -widest * (not self.cut), widest, np.inf]
        )
        return weights, Expectation(flat, centres[used].real, variances[used] / dimensions)

    @property
    def _log_masses(self) -> Array | float:
        return special.log_ndtr(self.centres / np.sqrt(self.variances)) if self.cut else 0.0


class GaussianSlab(Slab):
    """A slab that knows it is made of Gaussians, so that its posterior needs no quadrature."""

    def __init__(self, gaussians: Gaussians) -> None:
        self.gaussians = gaussians
        self.low, self.high = np.float64(0 if gaussians.cut else -np.inf), np.float64(np.inf)
        marks = gaussians.centres + np.sqrt(gaussians.variances) * [-10.5, -3.5, 0, 3.5, 10.5]
        self.landmarks = np.unique(np.maximum(marks, self.low))
        self._poles = self._orders = self._watersheds = np.empty(0)

    def log_density(self, x: Array) -> Array:  # type: ignore[override]
        return self.gaussians.log_density(np.ravel(x)).reshape(np.shape(x))
