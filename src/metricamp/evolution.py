"""State evolution and the replica potential: the scalar channel's noise, with no simulation."""

import warnings
from bisect import bisect_left
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # which loads scipy.optimize on first use

from metricamp._common import checks
from metricamp._common.checks import Array
from metricamp.channels import Channel, GaussianChannel
from metricamp.limits import average, limit
from metricamp.metrics import Metric
from metricamp.priors import Prior
from metricamp.solvers._ensemble import Ensemble, describe
from metricamp.solvers._problem import check_model
from metricamp.solvers.fit import ConvergenceWarning

_TOLERANCE = 1e-7  # on the relative change of mu: quadrature gives no more digits
_SAMPLED_TOLERANCE = 1e-3  # the same, for a channel whose information is a sample's mean
_MOST_ITERATIONS = 10_000  # only a phase transition needs more
_LEAST_MSE = 1e-22  # as a share of the prior's variance: where a noiseless system stops
_NEGLIGIBLE = 1e-7  # an error this far below the noise would only cost the channel its digits
_SAME_POINT = 0.999  # the two ends creep towards a lone fixed point, and stop this close
_FEW_ENTRIES = 5  # of equal size: their sum then differs by about half from one signal to the next
_FEW_FOR_COUNTS = 9  # and by a third, which matters where the noise grows with that sum
_MOST_RATIO = 10**6  # measurements for each entry, beyond which no experiment is planned


@dataclass(frozen=True)
class FixedPoint:
    """A solution of Tanaka's equation.

    Attributes
    ----------
    mu
        The noise variance of the scalar channel.
    mse
        The mean squared error of one entry there.
    history
        The value of mu at each iteration that led to it.
    """

    mu: float
    mse: float
    history: Array


def state_evolution(
    prior: Prior,
    channel: Channel,
    *,
    m: int | None = None,
    n: int | None = None,
    ensemble: str = "zero_one",
    start: float | None = None,
    phi: Any = None,
    row_norm: float | None = None,
) -> FixedPoint:
    """Predict the mu that GAMP reaches, on a given matrix or on a random one of a given size.

    Parameters
    ----------
    prior, channel
        The model. A `GroupedPrior` must have ``n`` entries, and a channel that differs by
        measurement ``m`` values. All groups share one mu, and the mse is the mean over all entries.
    m, n
        The numbers of rows and columns.
    ensemble
        ``"zero_one"`` for fair coins of 0 or 1, as in the paper. ``"sign"`` is for ±1, and holds
        for any independent entries of mean zero. **The default differs from that of
        `optimal_fixed_point` and `replica_potential`**, so pass it when you compare them.
    start
        The mean squared error to begin from, by default that of the prior alone. 0 leads to the
        least fixed point.
    phi
        The matrix itself, in any form that `gamp` takes, in place of ``m``, ``n``, ``ensemble``
        and ``row_norm``. Its entries may share a mean, and its rows may have any norms.
    row_norm
        The Euclidean norm of a row: by default 1, as in `BernoulliMatrix`. It is sqrt(n / 2) for
        plain zeros and ones, and sqrt(n) for ±1 or standard normal entries.

    Warns
    -----
    UserWarning
        If the signal has too few large entries for a large-system theory. Also if ``phi`` is far
        from independent entries: very sparse, or with correlated columns, orthogonal rows, or
        columns of unequal norms.

    Notes
    -----
    Start from the prior's variance, and alternate mse → mu → mse. For the Gaussian channel,
    mu = (n / m) (mse + variance / e), where e is a row's squared norm, halved for ``"zero_one"``.
    This is the limit of a large system. It leaves out the one measurement that a 0/1 matrix makes
    of the signal's sum, which matters only when mu is not far below n times the mse.
    """
    system = _System(prior, channel, describe(phi, m, n, ensemble, row_norm))
    start = system.prior_variance if start is None else checks.nonnegative("start", start)
    system.warn_if_not_covered()
    return system.iterate(start)


def measurements_needed(
    prior: Prior,
    channel: Channel,
    metric: Metric,
    error: float,
    *,
    n: int,
    ensemble: str = "zero_one",
    row_norm: float | None = None,
) -> int:
    """The least number of measurements with which GAMP's estimate is within an error, on average.

    Parameters
    ----------
    prior, channel
        The model. The channel must be the same for every measurement.
    metric
        The error of one entry, as a function of ``(estimate, truth)``.
    error
        The mean error allowed for one entry, as `limit` gives it: divide a total by ``n``.
    n, ensemble, row_norm
        The signal's length and the kind of matrix, as in `state_evolution`.

    Returns
    -------
    int
        The least M ≥ 1 for which `limit`, at the mu of `state_evolution`, is at most ``error``.

    Raises
    ------
    ValueError
        If the error is not positive, or is not reached by a million measurements for each entry.
    """
    if checks.number("error", error) <= 0:
        raise ValueError(f"error must be positive: no number of measurements reaches {error:g}")
    checks.count("n", n)
    checks.instance("channel", channel, Channel)
    if channel._repeated(1) is not channel:
        raise ValueError("the channel has a value for each measurement: give one for all")

    def system(m: int) -> _System:
        return _System(prior, channel, describe(None, m, n, ensemble, row_norm))

    def reached(m: int) -> float:
        at = system(m)
        return limit(prior, at.iterate(at.prior_variance).mu, metric)

    system(1).warn_if_not_covered()
    most = _MOST_RATIO * n
    if (least := reached(most)) > error:
        raise ValueError(
            f"no number of measurements reaches an error of {error:g}: "
            f"even at M = {most:,} the limit is {least:.3g}"
        )
    low, high = 1, n
    while high < most and reached(high) > error:
        low, high = high + 1, 10 * high
    return low + bisect_left(range(low, high), True, key=lambda m: reached(m) <= error)


def replica_potential(
    prior: Prior,
    channel: Channel,
    mu: float,
    *,
    m: int | None = None,
    n: int | None = None,
    ensemble: str = "sign",
    phi: Any = None,
    row_norm: float | None = None,
) -> float:
    """The function of ``mu`` whose stationary points solve Tanaka's equation, in nats an entry.

    The matrix is given as in `state_evolution`, and the channel must be a `GaussianChannel`.

    Notes
    -----
    It is I(x; q) + (m / 2n) (log(mu / mu0) + mu0 / mu - 1), where mu0 is what the noise alone
    would give. Where the variance or the row's norm differs by measurement, the second term is the
    mean of what each measurement would give at the same error.
    """
    system = _System(prior, channel, describe(phi, m, n, ensemble, row_norm))
    potential = system.potential(checks.positive("mu", mu))
    system.warn_if_not_covered()
    return potential


def optimal_fixed_point(
    prior: Prior,
    channel: Channel,
    *,
    m: int | None = None,
    n: int | None = None,
    ensemble: str = "sign",
    phi: Any = None,
    row_norm: float | None = None,
) -> FixedPoint:
    """The fixed point of the best estimator: the global minimiser of `replica_potential`.

    Where it is below that of `state_evolution`, message passing is not optimal. The matrix is
    given as there, but **the default ``ensemble`` here is ``"sign"``, and there it is
    ``"zero_one"``**, so pass the same to both.
    """
    system = _System(prior, channel, describe(phi, m, n, ensemble, row_norm))
    system.gaussian_noise()
    system.warn_if_not_covered()
    # The map is monotone, so these two starts reach its greatest and least fixed points.
    worst, best = system.iterate(system.prior_variance), system.iterate(0.0)
    if best.mu > _SAME_POINT * worst.mu:
        return worst
    points = [worst, best]
    grid = np.geomspace(best.mu, worst.mu, 32)[1:-1]
    gaps = np.array([system.gap(mu) for mu in grid])
    for i in np.flatnonzero((gaps[:-1] > 0) & (gaps[1:] <= 0)):
        mu = scipy.optimize.brentq(system.gap, grid[i], grid[i + 1], xtol=1e-9 * grid[i])
        points.append(FixedPoint(mu, system.mse(mu), np.array([mu])))
    return min(points, key=lambda point: system.potential(point.mu))


class _System:
    def __init__(self, prior: Prior, channel: Channel, matrix: Ensemble) -> None:
        check_model(prior, channel, *matrix.shape)
        if channel.needs_nonnegative and matrix.signed:
            raise ValueError(
                f"{type(channel).__name__} needs a non-negative matrix, but this one is signed"
            )
        self.prior, self.channel, self.matrix, self.n = prior, channel, matrix, matrix.shape[1]
        self.ratio = sum(rows.number for rows in matrix.kinds) / self.n
        means, variances = prior._first_guess
        self.mean, self.prior_variance = float(np.mean(means)), float(np.mean(variances))
        self.variance = self.prior_variance + float(np.var(means))  # over the groups too

    def warn_if_not_covered(self) -> None:
        if self.matrix.doubt:
            message = f"state evolution does not cover this matrix: {self.matrix.doubt}"
            warnings.warn(f"{message}. Simulate to find the error", stacklevel=3)
        if not (square := self.variance + self.mean**2):
            return
        # (Σ|x|)² / Σx² counts the entries that carry the signal. So little noise leaves x as it is.
        size = average(self.prior, 1e-4 * square, lambda posterior: np.abs(posterior.mean))
        few = _FEW_FOR_COUNTS if self.channel.needs_nonnegative else _FEW_ENTRIES
        if (count := self.n * size**2 / square) < few:
            message = (
                f"the signal has too few large entries for a large-system theory: about {count:.2g}"
                " carry it, so mu will differ widely between signals. Simulate to find the error"
            )
            warnings.warn(message, stacklevel=3)

    def mse(self, mu: float) -> float:
        return average(self.prior, mu, lambda posterior: posterior.variance)

    def mu(self, mse: float) -> float:
        mse, precision = max(mse, _LEAST_MSE * self.prior_variance), 0.0
        for rows in self.matrix.kinds:
            # The mean and variance of w. A row's sum turns the signal's mean into an offset.
            center = self.mean * rows.sum_mean
            power = rows.energy * self.variance + self.mean**2 * rows.sum_variance
            variance = rows.energy * mse
            channel = self.channel._rows(rows.which)
            information = channel.information(center, max(power - variance, 0), variance)
            precision += rows.number * rows.energy * information / self.n
        return 1 / precision

    def gap(self, mu: float) -> float:
        return self.mu(self.mse(mu)) / mu - 1

    def iterate(self, mse: float) -> FixedPoint:
        history = [self.mu(mse)]
        sampled = type(self.channel).information is Channel.information
        tolerance = _SAMPLED_TOLERANCE if sampled else _TOLERANCE
        for _ in range(_MOST_ITERATIONS):
            mse = self.mse(history[-1])
            history.append(self.mu(max(mse, _NEGLIGIBLE * self.ratio * history[-1])))
            # The sequence is monotone, so a step back is the error of a sampled channel.
            if (history[-1] / history[-2] - 1) * np.sign(history[1] - history[0]) < tolerance:
                break
        else:
            message = "state evolution is still creeping: m / n is at a phase transition"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return FixedPoint(history[-1], mse, np.array(history))

    def gaussian_noise(self) -> Array:
        """Each measurement's noise variance, were its row scaled to an energy of 1."""
        channel: Any = self.channel
        gaussian = type(channel).information is GaussianChannel.information
        if not (gaussian and np.all(channel.variance)):
            raise ValueError(
                "the replica potential needs a GaussianChannel with a positive variance, and with "
                f"that class's own sample, denoise and information, got {channel!r}"
            )
        if len(self.matrix.kinds) == 1 and not np.ndim(channel.variance):
            return np.array([channel.variance / self.matrix.kinds[0].energy])
        variances = np.broadcast_to(channel.variance, self.matrix.shape[0])
        return np.concatenate([variances[rows.which] / rows.energy for rows in self.matrix.kinds])

    def potential(self, mu: float) -> float:
        noise = self.gaussian_noise()
        log_noise_entropy = (1 + np.log(2 * np.pi * mu)) / 2
        information = average(self.prior, mu, lambda at: -at._log_evidence - log_noise_entropy)
        # Find the error that, added to each measurement's noise, would give this mu.
        unit = self.ratio * mu
        above = (noise - noise.min()) / unit
        least = scipy.optimize.brentq(lambda t: np.mean(1 / (t + above)) - 1, 0.5 / len(noise), 2)
        excess = unit * (least + above) / noise
        return float(information + self.ratio / 2 * np.mean(np.log(excess) + 1 / excess - 1))
