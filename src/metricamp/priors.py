"""Priors on one entry of the signal: point masses, and a continuous slab."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from metricamp._common import checks
from metricamp._common.checks import Array, Index, Seed
from metricamp._common.groups import Groups
from metricamp._released import moved_from
from metricamp._scalar.belief import Belief, Denoised, at, slab_given
from metricamp._scalar.gaussians import Gaussians, GaussianSlab
from metricamp._scalar.scipy_slab import TAILS, slab_of
from metricamp._scalar.slab import Slab, SlabMoments

__getattr__ = moved_from(__name__)

_MOST_SHOWN = 20  # groups in a repr


class Atoms(NamedTuple):
    """Point masses, in increasing order of value."""

    values: Array
    probabilities: Array


class Prior(ABC):
    """The distribution of one entry: it serves sampling, inference and theory.

    A subclass gives `atoms`, `slab`, `mean`, `variance` and `sample`. Everything else follows by
    quadrature; override `slab_moments` where there is a closed form.
    """

    @property
    @abstractmethod
    def atoms(self) -> Atoms:
        """The point masses. The rest of the probability is the slab's."""

    @property
    @abstractmethod
    def slab(self) -> Slab | None:
        """The continuous part, if there is one."""

    @property
    @abstractmethod
    def mean(self) -> float:
        """E[x], zeros included."""

    @property
    @abstractmethod
    def variance(self) -> float:
        """Var[x], zeros included. It is infinite for very heavy tails."""

    @abstractmethod
    def sample(self, n: int, rng: Seed = None) -> Array:
        """Draw ``n`` independent entries."""

    @property
    def nonnegative(self) -> bool:
        """Whether no entry can be negative."""
        return bool((self.atoms.values >= 0).all() and (self.slab is None or self.slab.low >= 0))

    def slab_moments(self, q: Array, mu: float | Array) -> SlabMoments:
        """Bayes' rule for the slab alone."""
        assert self.slab is not None
        return slab_given(self.slab, q, mu)[0]

    def denoise(self, q: ArrayLike, mu: float | Array) -> Denoised:
        """The posterior's moments in the scalar channel q = x + N(0, mu).

        GAMP, state evolution and `Posterior` all take their moments from here.
        """
        q = np.atleast_1d(np.asarray(q, dtype=complex if np.iscomplexobj(q) else float))
        self._check(q)
        moments = None if self.slab is None else self.slab_moments(q, mu)
        values, chances = self.atoms
        return Belief.given(values, chances[:, None], q, mu, moments).denoised

    def _belief(self, q: Array, mu: float | Array) -> Belief:
        """The whole posterior."""
        slab = () if self.slab is None else slab_given(self.slab, q, mu)
        values, chances = self.atoms
        return Belief.given(values, chances[:, None], q, mu, *slab)

    def _check(self, q: np.ndarray) -> None:
        """Refuse channels that this prior cannot describe."""
        if np.iscomplexobj(q):
            slab = self.slab.gaussians if isinstance(self.slab, GaussianSlab) else None
            if slab is None or slab.cut or slab.centres.any() or self.atoms.values.any():
                raise TypeError(
                    "q is complex, which needs a SparseGaussian or a SparseMixture centred on "
                    f"zero as the prior, got {self!r:.80}"
                )

    @property
    def _has_own_denoiser(self) -> bool:
        kind = type(self)
        return kind.denoise is not Prior.denoise or kind.slab_moments is not Prior.slab_moments

    def _by_entries(self) -> list[tuple[Index | slice, "Prior"]]:
        """Each group's entries, and its prior."""
        return [(slice(None), self)]

    def _of_entries(self, entries: Index) -> "Prior":
        return self

    def _of_one_part(self) -> "Prior":
        """The prior of the real part, where this one is taken for that of a complex entry."""
        raise NotImplementedError

    def _by_group(self) -> list[tuple[float, "Prior"]]:
        """Each group's share of the entries, and its prior."""
        return [(1.0, self)]

    @property
    def _landmarks(self) -> Array:
        return np.union1d(self.atoms.values, [] if self.slab is None else self.slab.landmarks)

    @property
    def _uninformative_mu(self) -> float:
        """A noise variance so large that the posterior is the prior."""
        return (1e9 * (np.abs(self._landmarks).max() or 1.0)) ** 2

    @property
    def _first_guess(self) -> tuple[Any, Any]:
        """The mean and variance, or substitutes for them where the tails are too heavy."""
        if np.isfinite(self.variance):
            return self.mean, self.variance
        blind = np.zeros(2), np.full(2, self._uninformative_mu)
        assert self.slab is not None
        low, high = slab_given(self.slab, *blind)[1].quantile(np.array([0.01, 0.99]))
        return 0.0, (1 - self.atoms.probabilities.sum()) * max(low**2, high**2)


def _without_slab(prior: Prior) -> dict[str, Any]:
    """Leave the cached slab out of a pickle: it holds closures."""
    return {name: value for name, value in vars(prior).items() if name != "slab"}


@dataclass(frozen=True)
class _SpikeAndSlab(Prior):
    """Zero with probability ``1 - rate``, and otherwise a draw from the slab."""

    rate: float

    def __post_init__(self) -> None:
        if not 0 < checks.number("rate", self.rate) <= 1:
            raise ValueError(f"rate must be in (0, 1], got {self.rate}")
        if 1 - float(self.rate) == 1:
            raise ValueError(f"rate is too small to tell from 0, got {self.rate}")
        object.__setattr__(self, "rate", float(self.rate))

    def _require_positive(self, *names: str) -> None:
        for name in names:
            object.__setattr__(self, name, checks.positive(name, getattr(self, name)))

    __getstate__ = _without_slab

    @property
    @abstractmethod
    def _slab_mean_and_variance(self) -> tuple[float, float]: ...

    @abstractmethod
    def _sample_slab(self, n: int, rng: np.random.Generator) -> Array: ...

    @property
    def atoms(self) -> Atoms:
        size = int(self.rate < 1)
        return Atoms(np.zeros(size), np.full(size, 1 - self.rate))

    @property
    def mean(self) -> float:
        return self.rate * self._slab_mean_and_variance[0]

    @property
    def variance(self) -> float:
        mean, variance = self._slab_mean_and_variance
        total = self.rate * (variance + (1 - self.rate) * mean**2)
        return total if np.isfinite(total) else np.inf

    def sample(self, n: int, rng: Seed = None) -> Array:
        rng = np.random.default_rng(rng)
        x = np.zeros(checks.count("n", n, least=0))
        support = rng.random(n) < self.rate
        x[support] = self._sample_slab(int(support.sum()), rng)
        return x


@dataclass(frozen=True)
class SparseGaussian(_SpikeAndSlab):
    """Zero with probability ``1 - rate``, and otherwise Gaussian with standard deviation ``scale``.

    Notes
    -----
    Given q and that it is not zero, x is N(g q, g mu), with the gain g = scale² / (scale² + mu).
    """

    scale: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("scale")

    @cached_property
    def slab(self) -> Slab:
        weight, centre, variance = np.array([1, 0, self.scale**2])[:, None, None]
        return GaussianSlab(Gaussians(weight, centre, variance, cut=False))

    def _of_one_part(self) -> Prior:
        return SparseGaussian(self.rate, self.scale / np.sqrt(2))

    @property
    def _slab_mean_and_variance(self) -> tuple[float, float]:
        return 0.0, self.scale**2

    def _sample_slab(self, n: int, rng: np.random.Generator) -> Array:
        return rng.normal(0, self.scale, n)


@dataclass(frozen=True)
class SparseWeibull(_SpikeAndSlab):
    """Zero with probability ``1 - rate``, and otherwise Weibull, with no truncation.

    ``shape`` is the paper's k and ``scale`` its λ. For k < 1 the density is infinite at 0.
    """

    shape: float = 0.5
    scale: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("shape", "scale")

    @cached_property
    def slab(self) -> Slab:
        shape, scale = self.shape, self.scale

        def log_density(x: Array) -> Array:
            with np.errstate(over="ignore"):
                tail = (x / scale) ** shape
            return (shape - 1) * np.log(x) - tail + (np.log(shape) - shape * np.log(scale))

        exponential = np.r_[-np.log(TAILS), [1e-12, 1e-2] if shape > 2 else []]
        return Slab(log_density, np.r_[0, scale * exponential ** (1 / shape), np.inf])

    @property
    def _slab_mean_and_variance(self) -> tuple[float, float]:
        first, second = special.gamma([1 + 1 / self.shape, 1 + 2 / self.shape])
        return float(self.scale * first), float(self.scale**2 * (second - first**2))

    def _sample_slab(self, n: int, rng: np.random.Generator) -> Array:
        return self.scale * rng.weibull(self.shape, n)


class SparsePrior(_SpikeAndSlab):
    """Zero with probability ``1 - rate``, and otherwise a draw from any continuous distribution.

    Parameters
    ----------
    rate
        The probability of a non-zero entry.
    slab
        A frozen continuous distribution, such as ``scipy.stats.laplace(scale=2)``. It is kept as
        ``distribution``. Its kinks, jumps and poles are located here, once.
    """

    def __init__(self, rate: float, slab: Any) -> None:
        super().__init__(rate)
        if not all(hasattr(slab, name) for name in ("logpdf", "ppf", "isf", "support", "rvs")):
            raise TypeError(
                "slab must be a frozen continuous distribution, "
                f"such as scipy.stats.laplace(), got {slab!r}"
            )
        self.distribution = slab
        try:
            _ = self.slab
        except TypeError as error:
            raise TypeError(f"slab must be frozen, with one value a parameter: {error}") from error

    def __repr__(self) -> str:
        frozen = self.distribution
        name = getattr(getattr(frozen, "dist", frozen), "name", type(frozen).__name__)
        arguments = [*map(str, getattr(frozen, "args", ()))]
        arguments += [f"{key}={value}" for key, value in getattr(frozen, "kwds", {}).items()]
        return f"SparsePrior(rate={self.rate}, slab={name}({', '.join(arguments)}))"

    # The dataclass above would compare rates alone.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @cached_property
    def slab(self) -> Slab:
        return slab_of(self.distribution)

    @cached_property
    def _slab_mean_and_variance(self) -> tuple[float, float]:
        return float(self.distribution.mean()), float(self.distribution.var())

    def _sample_slab(self, n: int, rng: np.random.Generator) -> Array:
        return self.distribution.rvs(size=n, random_state=rng)


class DiscretePrior(Prior):
    """A finite alphabet: ``values[i]`` has probability ``probabilities[i]``."""

    def __init__(self, values: ArrayLike, probabilities: ArrayLike) -> None:
        values = checks.vector("values", values)
        weights = checks.vector("probabilities", probabilities)
        if values.shape != weights.shape:
            raise ValueError(
                f"values has shape {values.shape} but probabilities has shape {weights.shape}"
            )
        checks.refuse("probabilities", weights, weights < 0, "none may be negative")
        if abs(weights.sum() - 1) > 1e-6:
            raise ValueError(f"probabilities must sum to 1, got {weights.sum()}")
        distinct, which = np.unique(values[weights > 0], return_inverse=True)
        if len(distinct) < 2:
            raise ValueError("values must hold two different values of positive probability")
        self._atoms = Atoms(distinct, np.bincount(which, weights[weights > 0]) / weights.sum())

    def __repr__(self) -> str:
        values, probabilities = self.atoms
        return f"DiscretePrior(values={values.tolist()}, probabilities={probabilities.tolist()})"

    @property
    def atoms(self) -> Atoms:
        return self._atoms

    @property
    def slab(self) -> None:
        return None

    @property
    def rate(self) -> float:
        """The probability of a non-zero entry."""
        return float(self.atoms.probabilities[self.atoms.values != 0].sum())

    @property
    def mean(self) -> float:
        return float(self.atoms.probabilities @ self.atoms.values)

    @property
    def variance(self) -> float:
        return float(self.atoms.probabilities @ (self.atoms.values - self.mean) ** 2)

    def sample(self, n: int, rng: Seed = None) -> Array:
        size = checks.count("n", n, least=0)
        return np.random.default_rng(rng).choice(
            self.atoms.values, size, p=self.atoms.probabilities
        )


class GroupedPrior(Prior):
    """A prior that differs by group: entry j is drawn from ``priors[groups[j]]``.

    ``prior[label]`` is a group's prior. `sample` and `denoise` take all the entries at once, while
    `atoms`, `slab`, `rate`, `mean` and `variance` describe an entry that is picked at random.

    Parameters
    ----------
    priors
        A dictionary from each label to its prior.
    groups
        One label for each entry: a number, text, or anything else that can be a key.
    """

    def __init__(self, priors: Mapping[Any, Prior], groups: Any) -> None:
        if not isinstance(priors, Mapping):
            raise TypeError(f"priors must be a dictionary from labels to priors, got {priors!r}")
        self._groups = Groups.of(groups)
        for label in self._groups.labels:
            if label not in priors:
                raise ValueError(f"groups has the label {label!r}, but priors has no such key")
            checks.instance(f"priors[{label!r}]", priors[label], Prior)
            if isinstance(priors[label], GroupedPrior):
                raise TypeError(
                    f"priors[{label!r}] has groups of its own: give each entry one label"
                )
        self._priors = {label: priors[label] for label in self._groups.labels}

    __getstate__ = _without_slab

    def __repr__(self) -> str:
        shown = [f"{label!r}: {prior!r}" for label, prior in self.priors.items()]
        shown[_MOST_SHOWN:] = ["..."] * (len(shown) > _MOST_SHOWN)
        return f"GroupedPrior({{{', '.join(shown)}}}, {len(self._groups.codes)} entries)"

    def __getitem__(self, label: Hashable) -> Prior:
        return self._priors[label]

    @property
    def priors(self) -> dict[Any, Prior]:
        """Each label's prior, in the order in which the labels first appear."""
        return dict(self._priors)

    @property
    def groups(self) -> list[Any]:
        """Each entry's label."""
        return [self._groups.labels[code] for code in self._groups.codes]

    @property
    def members(self) -> dict[Any, Index]:
        """Each label's entries."""
        return dict(zip(self._groups.labels, self._groups.members, strict=True))

    @cached_property
    def atoms(self) -> Atoms:
        parts = [(p.atoms.values, share * p.atoms.probabilities) for share, p in self._by_group()]
        values, probabilities = np.hstack(parts)
        distinct, which = np.unique(values, return_inverse=True)
        return Atoms(distinct, np.bincount(which, probabilities).astype(float))

    @cached_property
    def slab(self) -> Slab | None:
        parts = [
            (p.slab, share * (1 - p.atoms.probabilities.sum())) for share, p in self._by_group()
        ]
        slabs = [(slab, mass) for slab, mass in parts if slab is not None]

        def log_density(x: Array) -> Array:
            logs = [np.log(mass) + slab._log_density_anywhere(x) for slab, mass in slabs]
            return np.logaddexp.reduce(logs) - np.log(sum(mass for _, mass in slabs))

        marks = [np.r_[slab.low, slab.landmarks, slab.high] for slab, _ in slabs]
        return Slab(log_density, np.concatenate(marks)) if slabs else None

    @property
    def rate(self) -> float:
        """The probability of a non-zero entry."""
        return float(1 - self.atoms.probabilities[self.atoms.values == 0].sum())

    @property
    def mean(self) -> float:
        return sum(share * prior.mean for share, prior in self._by_group())

    @property
    def variance(self) -> float:
        mean = self.mean
        total = sum(share * (p.variance + (p.mean - mean) ** 2) for share, p in self._by_group())
        return total if np.isfinite(total) else np.inf

    @property
    def nonnegative(self) -> bool:
        return all(prior.nonnegative for prior in self._priors.values())

    def sample(self, n: int, rng: Seed = None) -> Array:
        self._groups.check(checks.count("n", n))
        rng, x = np.random.default_rng(rng), np.empty(n)
        for label, members in self.members.items():
            x[members] = self[label].sample(len(members), rng)
        return x

    def denoise(self, q: ArrayLike, mu: float | Array) -> Denoised:
        q = np.ravel(q)
        self._groups.check(len(q))
        moments = Denoised(*np.empty((4, len(q))))._replace(
            mean=np.empty(len(q), np.result_type(q, float))
        )
        for label, members in self.members.items():
            for whole, own in zip(
                moments, self[label].denoise(q[members], at(mu, members)), strict=True
            ):
                whole[members] = own
        return moments

    def _check(self, q: np.ndarray) -> None:
        self._groups.check(q.size)
        for prior in self._priors.values() if np.iscomplexobj(q) else ():
            prior._check(q)

    @property
    def _has_own_denoiser(self) -> bool:
        parts = (prior._has_own_denoiser for prior in self._priors.values())
        return type(self).denoise is not GroupedPrior.denoise or any(parts)

    def _by_entries(self) -> list[tuple[Index | slice, Prior]]:
        return [(members, self[label]) for label, members in self.members.items()]

    def _of_entries(self, entries: Index) -> Prior:
        labels = [self._groups.labels[code] for code in self._groups.codes[entries]]
        return GroupedPrior(self._priors, labels) if labels else self

    def _of_one_part(self) -> Prior:
        parts = {label: prior._of_one_part() for label, prior in self._priors.items()}
        return GroupedPrior(parts, self._groups)

    def _by_group(self) -> list[tuple[float, Prior]]:
        shares = self._groups.sizes / len(self._groups.codes)
        return list(zip(shares.tolist(), self._priors.values(), strict=True))

    @property
    def _landmarks(self) -> Array:
        return np.unique(np.concatenate([prior._landmarks for prior in self._priors.values()]))

    @property
    def _first_guess(self) -> tuple[Array, Array]:
        means, variances = np.transpose([prior._first_guess for prior in self._priors.values()])
        return means[self._groups.codes], variances[self._groups.codes]
