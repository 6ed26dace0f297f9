"""What VAMP and the diagnostic need to know about a measurement matrix."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from metricamp._common.checks import Array, Index
from metricamp._matrices.forms import BLOCK, Dense, Operator, row_blocks
from metricamp.solvers._band import Band
from metricamp.solvers._mixing import Mixing

_CANCELLED = 1e-10  # a difference of energies this far below them has no digits left

# A factorisation in every iteration takes m n min(m, n) operations: about 20 ms if it is cheap.
_CHEAP, _AFFORDABLE = 2**28, 2**32
_MOST_FACTORED = 3072  # the shorter side, whose eigendecomposition then takes seconds
_INDEPENDENT = 1.1  # the most spectral excess that independent entries show by chance

_MOST_MIXED = 4096  # columns whose every pair can be compared
_LOCALISED = 8  # the kurtosis of a column's entries, which is 3 if they are Gaussian
_STANDS_OUT = 7  # root mean squares of the cosines, which chance does not reach
_CHANCE = 9  # medians of the cosines: six standard deviations
_CLOSE = (0.7, 0.9)  # a cosine below the first is harmless, and one above the second never is
_MANY = 100  # cosines, enough to tell what chance does
_EXAMINED = 32  # columns, those that explain most of y
_ROWS_A_COLUMN = 200  # so many rows let a sum of columns show each one's twin by ten deviations

_DOMINANT = 0.2  # the share of the matrix's energy that makes a direction common
_POWER_STEPS = 6  # a dominant direction is found to rounding error in fewer
_PROBES = 96  # which give a column's energy to 14%
_OUTLYING = 8  # standard deviations of that estimate, beyond which it is taken as it is
_REAL_SPREAD = 1.25  # times the estimates' own variance, beyond which columns do differ


class Pair(NamedTuple):
    alarming: bool
    correlation: float
    columns: tuple[int, int]


class Geometry:
    """A matrix without its all-zero rows and columns, which carry no information.

    ``rows`` and ``columns`` mark those that were kept; all else refers to them alone.
    """

    def __init__(self, phi: Operator) -> None:
        self.phi = phi
        self.rows, self.columns = phi.reached
        self.shape = (int(self.rows.sum()), int(self.columns.sum()))

    def forward(self, x: Array) -> Array:
        """``phi @ x``, for a vector or a block of them."""
        return (self.phi @ spread(x, self.columns))[self.rows]

    def backward(self, s: Array) -> Array:
        """``phi.T @ s``, for a vector or a block of them."""
        return (self.phi.T @ spread(s, self.rows))[self.columns]

    @cached_property
    def small(self) -> bool:
        """Whether a dense factorisation in every iteration is cheap, or affordable and needed."""
        m, n = self.shape
        work = m * n * min(m, n)
        if not self.phi.fits_dense or work > _AFFORDABLE:
            return False
        return work <= _CHEAP or self.phi.is_sparse or self.spectral_excess > _INDEPENDENT

    @cached_property
    def band(self) -> Band | None:
        """The matrix as a band, if each measurement sees only a few neighbouring entries."""
        entries = self.phi.tosparse()
        return None if entries is None else Band.of(entries[self.rows][:, self.columns])

    @cached_property
    def mixing(self) -> Mixing:
        return Mixing(self.phi)

    @cached_property
    def spectral_excess(self) -> float:
        """The spread of the singular values: 1 for independent entries, less if orthogonal."""
        return self.mixing.spectral_excess()

    @cached_property
    def independent(self) -> bool:
        """Whether the matrix is large, and its entries look independent but for a mean."""
        if self.small or self.band is not None:
            return False
        m, n = self.shape
        # Orthogonal rows or columns fall short of 1 by min(m, n) / (m + n).
        return 1 - 0.5 * min(m, n) / (m + n) < self.spectral_excess < _INDEPENDENT

    @property
    def mixes_well(self) -> bool:
        """Whether a `small` matrix is wide, and its columns are neither localised nor close."""
        m, n = self.shape
        if not m < n <= _MOST_MIXED:
            return False
        columns = self.without_common(self.array) / np.sqrt(self.energies)
        if m * np.mean(np.sum(columns**4, axis=0)) > _LOCALISED:
            return False
        for block in self.unit_blocks(n):
            cosines = np.abs(columns.T @ (columns @ block) - block)
            # Interference is Gaussian only if no neighbour stands out, as one does in a low-pass.
            if too_close(cosines) or cosines.max() > _STANDS_OUT * np.sqrt(np.mean(cosines**2)):
                return False
        return True

    @property
    def factorable(self) -> bool:
        """Whether one eigendecomposition on the shorter side is worth its price."""
        return min(self.shape) <= _MOST_FACTORED and self.phi.stored and not self.phi.independent

    def unit_blocks(self, size: int) -> Iterator[Array]:
        """The identity matrix of this size, in blocks of columns whose products stay small."""
        width = max(1, BLOCK // max(self.phi.shape))
        return (np.eye(size, min(width, size - start), -start) for start in range(0, size, width))

    @cached_property
    def array(self) -> Array:
        """The dense form of a `small` matrix."""
        return np.asarray(self.phi.toarray()[np.ix_(self.rows, self.columns)], np.float64)

    @property
    def common(self) -> Array:
        """The unit vector that dominates the columns, as a mean does; zero if there is none."""
        return self._common[0]

    @cached_property
    def _common(self) -> tuple[Array, Array]:
        """`common`, and each column's part along it."""
        if self.phi.stored and self.independent:
            direction, along = self.mixing.u, self.mixing.c[self.columns]
        else:
            along = np.ones(self.shape[1])
            for _ in range(_POWER_STEPS + 1):
                direction = unit(self.forward(unit(along)))
                along = self.backward(direction)
        if self._must_probe:
            total = np.mean([np.sum(self.backward(probe) ** 2) for probe in self._probes(4)])
        else:
            total = self._raw_energies.sum()
        dominant = along @ along > _DOMINANT * total
        return dominant * direction, dominant * along

    def without_common(self, s: Array) -> Array:
        return s - np.multiply.outer(self.common, self.common @ s)

    @cached_property
    def energies(self) -> Array:
        """Each column's squared norm, less its part along `common`, which all share."""
        along = self._common[1] ** 2
        own = self._probed_energies() if self._must_probe else self._raw_energies - along
        return np.maximum(own, _CANCELLED * along)

    def closest_pair(self, prominence: Array) -> Pair:
        """The most correlated pair of columns of which one is prominent."""
        prominent = np.argsort(-prominence)[:_EXAMINED]
        if not (self.phi.stored and self.independent):
            return self._closest_to(prominent)
        suspects = np.union1d(prominent, self._suspects(prominent))
        few = Geometry(self.phi.columns(np.flatnonzero(self.columns)[suspects]))
        pair = Geometry(Dense(few.array))._closest_to(np.searchsorted(suspects, prominent))
        return pair._replace(columns=tuple(suspects[list(pair.columns)].tolist()))

    def _suspects(self, prominent: Index) -> Index:
        """Columns that may be close to these. One product searches for several at once."""
        norms, signs = (
            np.sqrt(self.energies),
            np.random.default_rng(0).choice([-1, 1], len(prominent)),
        )
        scores, size = np.zeros(len(norms)), max(self.shape[0] // _ROWS_A_COLUMN, 1)
        for start in range(0, len(prominent), size):
            x, bundle = np.zeros(len(norms)), prominent[start : start + size]
            x[bundle] = signs[start : start + size] / norms[bundle]
            image = self.without_common(self.phi.rough_forward(spread(x, self.columns))[self.rows])
            back = self.phi.rough_backward(spread(image, self.rows))[self.columns]
            scores = np.maximum(scores, np.abs(back) / norms)
        scores[prominent] = 0
        return np.argsort(-scores)[:_EXAMINED]

    def _closest_to(self, prominent: Index) -> Pair:
        along, norms = self._common[1][:, None], np.sqrt(self.energies)[:, None]
        pairs = []
        for some in row_blocks((len(prominent), max(self.phi.shape)), BLOCK):
            chosen = np.arange(len(norms))[:, None] == prominent[some]
            columns = self.forward(chosen.astype(float))
            own = self.without_common(columns)
            products = self.backward(own)
            lengths, own_lengths = np.linalg.norm(columns, axis=0), np.linalg.norm(own, axis=0)
            cosines = (
                np.abs(products + along * along[prominent[some]].T)
                / np.hypot(norms, along)
                / lengths
            )
            # A direction that all columns share does no harm, so a pair must be close without it.
            has_own = own_lengths**2 > _CANCELLED * lengths**2
            without = np.abs(products[:, has_own]) / norms / own_lengths[has_own]
            cosines[:, has_own], cosines[chosen] = np.minimum(cosines[:, has_own], without), 0
            for j, each in zip(prominent[some].tolist(), cosines.T, strict=True):
                pairs.append(
                    Pair(too_close(each), min(float(each.max()), 1.0), (j, int(each.argmax())))
                )
        return max(pairs)

    @property
    def _must_probe(self) -> bool:
        return not self.phi.stored and not self.small and self.band is None

    @property
    def _raw_energies(self) -> Array:
        if self.band is not None:
            return self.band.matrix.power(2).sum(axis=0)
        return np.sum(self.array**2, axis=0) if self.small else self.phi.energies[1][self.columns]

    def _probed_energies(self) -> Array:
        total = np.full(self.shape[1], np.finfo(float).tiny)
        for probe in self._probes(_PROBES):
            total += self.backward(self.without_common(probe)) ** 2 / _PROBES
        # Keep only the differences between columns that the probes' own scatter cannot explain.
        logs, scatter = np.log(total), 2 / _PROBES
        center = np.median(logs)
        outlying = np.abs(logs - center) > _OUTLYING * np.sqrt(scatter)
        variance = np.mean(np.where(outlying, _OUTLYING**2 * scatter, (logs - center) ** 2))
        kept = 1 - scatter / variance if variance > _REAL_SPREAD * scatter else 0.0
        return np.exp(center + np.where(outlying, 1, kept) * (logs - center))

    def _probes(self, count: int) -> Iterator[Array]:
        rng = np.random.default_rng(0)
        return (rng.choice([-1.0, 1.0], self.shape[0]) for _ in range(count))


def too_close(cosines: Array) -> bool:
    """Given a column's absolute cosines with the others, whether one is strong and not by chance.

    An ill-conditioned matrix has many sizeable cosines, and VAMP allows for those.
    """
    chance = np.tanh(_CHANCE * np.median(cosines, axis=0)) if len(cosines) > _MANY else 0
    return bool((cosines > np.clip(chance, *_CLOSE)).any())


def spread(values: Array, kept: np.ndarray, fill: float = 0.0) -> Array:
    """Put values back among the rows or columns that were left out."""
    if kept.all():
        return values
    full = np.full((kept.size, *values.shape[1:]), fill)
    full[kept] = values
    return full


def unit(vector: Array) -> Array:
    return vector / (np.linalg.norm(vector) or 1.0)
