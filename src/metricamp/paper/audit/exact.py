"""The exact posterior of a small sparse Gaussian problem, by enumerating every support."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import optimize, special

from metricamp._common.checks import Array
from metricamp.metrics import Metric, PowerError, SupportError

#: The work doubles with each entry, and at this size one instance already takes several seconds.
LARGEST_SIZE = 18
_NEGLIGIBLE = 1e-9
_FAINT = 1e-4  # lighter components are left out of the grid, but not of the polish
_CELLS = 256


class ExactPosterior:
    """The marginals of x given ``y = phi @ x + noise``, with no large-system approximation.

    Given the support, x is Gaussian. So each entry's posterior is an atom at 0 plus one Gaussian
    for each support that holds the entry. Nothing here uses the library's own posterior, so
    it knows only the metrics `PowerError` and `SupportError`.

    Parameters
    ----------
    phi : array_like, shape (m, n)
    y : array_like, shape (m,)
    rate : float
        The probability that an entry is not 0. Such an entry is N(0, 1).
    noise_variance : float

    Attributes
    ----------
    p_nonzero, mean : numpy.ndarray, shape (n,)
    """

    def __init__(self, phi: ArrayLike, y: ArrayLike, rate: float, noise_variance: float) -> None:
        phi = np.asarray(phi, float)
        if phi.shape[1] > LARGEST_SIZE:
            raise ValueError(f"cannot enumerate more than {LARGEST_SIZE} entries: {phi.shape[1]}")
        supports, weights, means, variances = _enumerate(phi, np.asarray(y), rate, noise_variance)
        self.p_nonzero = weights @ supports
        self.mean = weights @ (supports * means)
        self._p_zero = weights @ ~supports
        kept = supports & (weights > _NEGLIGIBLE * weights.max())[:, None]
        self._mixtures = [
            (weights[rows], means[rows, entry], np.sqrt(variances[rows, entry]))
            for entry, rows in enumerate(kept.T)
        ]

    def estimate(self, metric: Metric) -> Array:
        """Return the estimate with the least `risk`."""
        if isinstance(metric, SupportError):
            return (self.p_nonzero > 0.5).astype(np.float64)
        return self.power_estimate(_exponent(metric))

    def risk(self, metric: Metric, estimate: ArrayLike) -> Array:
        """Return the expected error of each entry."""
        if isinstance(metric, SupportError):
            return self.support_risk(np.not_equal(estimate, 0))
        return self.power_risk(_exponent(metric), estimate)

    def power_risk(self, exponent: float, estimate: ArrayLike) -> Array:
        """Return the expected ``|estimate - x| ** exponent`` of each entry."""
        values = np.asarray(estimate, float)
        return np.array([self._risk(value, entry, exponent) for entry, value in enumerate(values)])

    def power_estimate(self, exponent: float) -> Array:
        """Return the estimate with the least `power_risk`."""
        return np.array([self._minimise(entry, exponent) for entry in range(len(self.mean))])

    def support_risk(self, declared: ArrayLike) -> Array:
        """Return the probability that each entry is wrongly declared zero or non-zero."""
        return np.where(declared, self._p_zero, self.p_nonzero)

    def _risk(self, value: float, entry: int, exponent: float) -> float:
        # The absolute moments of a Gaussian are a confluent hypergeometric function.
        weights, means, deviations = self._mixtures[entry]
        central = 2 ** (exponent / 2) * special.gamma((exponent + 1) / 2) / np.sqrt(np.pi)
        offset = special.hyp1f1(-exponent / 2, 0.5, -0.5 * ((value - means) / deviations) ** 2)
        slab = central * weights @ (deviations**exponent * offset)
        return float(slab + self._p_zero[entry] * abs(value) ** exponent)

    def _minimise(self, entry: int, exponent: float) -> float:
        # The risk may have several minima: find the best on a grid, polish it, and try 0 as well.
        weights, means, deviations = self._mixtures[entry]
        # By the triangle inequality, a power up to 1 is least at a value that has half the mass.
        if not len(weights) or (exponent <= 1 and self._p_zero[entry] >= 0.5):
            return 0.0
        low, high = (means - 5 * deviations).min(), (means + 5 * deviations).max()
        edges, step = np.linspace(min(low, 0), max(high, 0), _CELLS + 1, retstep=True)
        centres = edges[:-1] + step / 2
        heavy = weights > _FAINT * weights.max()
        below = special.ndtr((edges[:, None] - means[heavy]) / deviations[heavy])
        masses = np.diff(below @ weights[heavy])
        losses = np.abs(step * np.arange(1 - _CELLS, _CELLS)) ** exponent
        risks = np.convolve(losses, masses, "valid")
        start = centres[np.argmin(risks + self._p_zero[entry] * np.abs(centres) ** exponent)]
        best = optimize.minimize_scalar(
            self._risk,
            args=(entry, exponent),
            bounds=(start - 2 * step, start + 2 * step),
            options={"xatol": 1e-3 * deviations.min()},
        )
        return 0.0 if self._risk(0.0, entry, exponent) <= best.fun else float(best.x)


def _exponent(metric: Metric) -> float:
    if not isinstance(metric, PowerError):
        raise TypeError(f"the exact posterior takes a PowerError or SupportError, not {metric!r}")
    return metric.exponent


def _enumerate(
    phi: Array, y: Array, rate: float, noise_variance: float
) -> tuple[NDArray[np.bool_], Array, Array, Array]:
    """Return every support, its probability, and the means and variances of its entries."""
    n = phi.shape[1]
    supports = (np.arange(2**n)[:, None] >> np.arange(n)) % 2 == 1
    gram, projection = phi.T @ phi / noise_variance, phi.T @ y / noise_variance
    sizes = supports.sum(axis=1)
    log_weights = sizes * special.logit(rate)
    means, variances = np.zeros(supports.shape), np.zeros(supports.shape)
    for size in range(1, n + 1):
        rows = np.flatnonzero(sizes == size)[:, None]
        entries = np.nonzero(supports[rows[:, 0]])[1].reshape(-1, size)
        precision = gram[entries[:, :, None], entries[:, None, :]] + np.eye(size)
        means[rows, entries] = np.linalg.solve(precision, projection[entries][..., None])[..., 0]
        variances[rows, entries] = np.einsum("sii->si", np.linalg.inv(precision))
        log_weights[rows[:, 0]] -= np.linalg.slogdet(precision).logabsdet / 2
    misfit = np.sum((y - means @ phi.T) ** 2, axis=1) / noise_variance + np.sum(means**2, axis=1)
    return supports, special.softmax(log_weights - misfit / 2), means, variances
