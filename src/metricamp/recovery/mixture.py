"""A prior flexible enough to be learned: a spike at zero and a mixture of Gaussians."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from metricamp._common import checks
from metricamp._common.checks import Array, Index
from metricamp._scalar.belief import Belief, Denoised
from metricamp._scalar.gaussians import Gaussians, GaussianSlab, log_normal, normalise
from metricamp._scalar.slab import Slab
from metricamp.priors import _SpikeAndSlab


class _Mixtures(NamedTuple):
    """The unchecked parameters of priors: a row for each Gaussian, and a column for each prior."""

    rate: Array
    weights: Array
    locations: Array
    scales: Array
    cut: bool

    def take(self, columns: Index) -> "_Mixtures":
        return _Mixtures._make([*(part.take(columns, axis=-1) for part in self[:4]), self.cut])

    def over(self, unit: float) -> "_Mixtures":
        return self._replace(locations=self.locations / unit, scales=self.scales / unit)

    def prior(self, column: int = 0) -> "SparseMixture":
        rate, weights, locations, scales = (part[..., column] for part in self[:4])
        return SparseMixture(float(rate), weights, locations, scales, self.cut)

    @property
    def gaussians(self) -> Gaussians:
        return Gaussians(self.weights, self.locations, self.scales**2, self.cut)

    @property
    def moments(self) -> tuple[Array, Array]:
        """The mean and variance of each Gaussian, after the cut."""
        return self.gaussians.own_moments

    def posterior(self, q: Array, mu: float | Array) -> tuple[Array, Array, Array, Array]:
        """The log evidence, the chances of 0 and of each Gaussian, and each one's moments."""
        log_joint, after = self.gaussians.joint(q, mu)
        with np.errstate(divide="ignore"):
            log_spike = np.log1p(-self.rate) + log_normal(q, mu)
        log_evidence, chances = normalise(np.vstack([log_spike, np.log(self.rate) + log_joint]))
        return log_evidence, chances, *after.own_moments

    def denoise(self, q: Array, mu: float | Array) -> Denoised:
        moments, _ = self.gaussians.given(q, mu)
        return Belief.given(np.zeros(1), 1 - self.rate[None], q, mu, moments).denoised


@dataclass(frozen=True, init=False, repr=False)
class SparseMixture(_SpikeAndSlab):
    """Zero with probability ``1 - rate``, and otherwise a draw from a mixture of Gaussians.

    Parameters
    ----------
    rate
        The probability of a non-zero entry.
    weights
        Each Gaussian's share of the non-zero entries.
    locations
        Their means.
    scales
        Their standard deviations.
    nonnegative
        Whether each Gaussian is cut off at zero. It keeps its weight.
    """

    weights: tuple[float, ...]
    locations: tuple[float, ...]
    scales: tuple[float, ...]
    _cut: bool

    def __init__(
        self,
        rate: float,
        weights: ArrayLike,
        locations: ArrayLike,
        scales: ArrayLike,
        nonnegative: bool = False,
    ) -> None:
        super().__init__(rate)
        given = {"weights": weights, "locations": locations, "scales": scales}
        parts = {name: checks.vector(name, values) for name, values in given.items()}
        if len({len(values) for values in parts.values()}) > 1:
            lengths = ", ".join(str(len(values)) for values in parts.values())
            raise ValueError(f"weights, locations and scales must be equally long, got {lengths}")
        for name in ("weights", "scales"):
            checks.refuse(name, parts[name], parts[name] <= 0, "each must be positive")
        if abs(parts["weights"].sum() - 1) > 1e-6:
            raise ValueError(f"weights must sum to 1, got {parts['weights'].sum()}")
        if nonnegative:
            rule = "a non-negative prior cannot have a negative location"
            checks.refuse("locations", parts["locations"], parts["locations"] < 0, rule)
        for name, values in parts.items():
            object.__setattr__(self, name, tuple(values.tolist()))
        object.__setattr__(self, "_cut", bool(nonnegative))

    def __repr__(self) -> str:
        parts = (
            f"{name}=[{', '.join(f'{value:.7g}' for value in getattr(self, name))}]"
            for name in ("weights", "locations", "scales")
        )
        cut = ", nonnegative=True" if self._cut else ""
        return f"SparseMixture(rate={self.rate:.7g}, {', '.join(parts)}{cut})"

    @property
    def nonnegative(self) -> bool:
        """Whether no entry can be negative."""
        return self._cut

    @cached_property
    def slab(self) -> Slab:
        return GaussianSlab(self._arrays.gaussians)

    def _of_one_part(self) -> "SparseMixture":
        return self._arrays.over(np.sqrt(2)).prior()

    @property
    def _arrays(self) -> _Mixtures:
        parts = np.array([self.weights, self.locations, self.scales])[:, :, None]
        return _Mixtures._make([np.array([self.rate]), *parts, self._cut])

    @property
    def _slab_mean_and_variance(self) -> tuple[float, float]:
        mean, variance = self._arrays.gaussians.moments
        return mean.item(), variance.item()

    def _sample_slab(self, n: int, rng: np.random.Generator) -> Array:
        which = rng.choice(len(self.weights), n, p=np.divide(self.weights, sum(self.weights)))
        locations, scales = np.take(self.locations, which), np.take(self.scales, which)
        kept = special.ndtr(locations / scales) if self._cut else 1
        return locations - scales * special.ndtri(kept * (1 - rng.random(n)))
