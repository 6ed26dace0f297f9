"""A matrix that is known only by its products, so that all else must be probed."""

import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from metricamp._common import checks
from metricamp._common.checks import Array, Index
from metricamp._matrices.forms import ALL, EPSILON, Mask, Operator, Product, dot, selection

_DUST = 30  # times the precision: what a fast transform leaves in place of an exact zero
# Relative errors in the dot test. Tomography codes pair projectors that match only roughly.
_INEXACT, _WRONG = 1e-3, 0.1


class MatrixFree(Operator):
    """A pair of functions, each the transpose of the other."""

    stored = False
    _EXACT_UP_TO = 512  # products to spend on exact norms; beyond that they are estimated

    def __init__(
        self, shape: tuple[int, int], forward: Product, backward: Product, precision: float
    ) -> None:
        super().__init__(shape)
        self._forward, self._backward, self.precision = forward, backward, precision

    @staticmethod
    def of(operator: Any) -> "MatrixFree":
        """Test and wrap anything with ``shape``, ``matvec`` and ``rmatvec``."""

        def forward(x: Array) -> Array:
            return _checked("phi @ x", operator.matvec(x.copy()), x)

        def backward(s: Array) -> Array:
            try:
                return _checked("phi.T @ s", operator.rmatvec(s.copy()), s)
            except (NotImplementedError, AttributeError) as error:
                raise TypeError("phi must also define rmatvec, its transposed product") from error

        m, n = map(int, operator.shape)
        phi = MatrixFree((m, n), forward, backward, EPSILON)
        phi.precision = _dot_test(phi)
        return phi

    def forward(self, x: Array) -> Array:
        return self._forward(x)

    def backward(self, s: Array) -> Array:
        return self._backward(s)

    def _lines(self, count: int) -> Iterator[Array]:
        """Up to ``count`` evenly spaced rows, or columns if those are fewer."""
        m, n = self.shape
        product, size = (self.backward, m) if m <= n else (self.forward, n)
        for i in np.linspace(0, size - 1, min(count, size)).round():
            yield product(np.eye(1, size, int(i))[0])

    @cached_property
    def energies(self) -> tuple[Array, Array]:
        m, n = self.shape
        if min(m, n) > self._EXACT_UP_TO:
            return _probe_energies(self.forward, n), _probe_energies(self.backward, m)
        short, long = np.zeros(min(m, n)), np.zeros(max(m, n))
        for i, line in enumerate(self._lines(len(short))):
            short[i] = line @ line
            long += line**2
        return (short, long) if m <= n else (long, short)

    def _energies_without(self, u: Array, c: Array, forward: Product) -> tuple[Array, Array]:
        if min(self.shape) <= self._EXACT_UP_TO:
            return super()._energies_without(u, c, forward)
        # The difference of an estimate and a large exact part would be mostly error.
        rows = _probe_energies(lambda x: forward(x) - u * dot(c, x), len(c))
        return rows, _probe_energies(lambda s: self.backward(s) - c * dot(u, s), len(u))

    @property
    def has_negative(self) -> bool:
        seen = self._lines(self._EXACT_UP_TO if min(self.shape) <= self._EXACT_UP_TO else 8)
        return any(line.min() < -1e-9 * np.abs(line).max() for line in seen)

    @cached_property
    def reached(self) -> tuple[Mask, Mask]:
        def outputs(product: Product, size: int) -> Mask:
            sizes = np.hypot(*map(product, np.random.default_rng(0).standard_normal((2, size))))
            return sizes > _DUST * self.precision * sizes.max()

        return outputs(self.forward, self.shape[1]), outputs(self.backward, self.shape[0])

    def toarray(self) -> Array:
        m, n = self.shape
        lines = np.array(list(self._lines(min(m, n))))
        lines[np.abs(lines) <= _DUST * self.precision * np.abs(lines).max()] = 0
        return lines if m <= n else lines.T

    def columns(self, which: Index) -> "MatrixFree":
        return self._between(None, selection(self.shape[1], which).T)

    def rows(self, which: Index | slice = ALL, scales: Array | None = None) -> "MatrixFree":
        return self._between(selection(self.shape[0], which, scales), None)

    def scaled_columns(self, scales: Array) -> "MatrixFree":
        return self._between(None, sparse.diags_array(scales))

    def _between(self, left: Any, right: Any) -> "MatrixFree":
        """``left @ phi @ right``, for sparse matrices of which one is None."""
        if right is None:
            shape, back = (left.shape[0], self.shape[1]), left.T
            products = (lambda x: left @ self.forward(x)), (lambda s: self.backward(back @ s))
        else:
            shape, back = (self.shape[0], right.shape[1]), right.T
            products = (lambda x: self.forward(right @ x)), (lambda s: back @ self.backward(s))
        return MatrixFree(shape, *products, self.precision)


def _checked(name: str, result: Any, given: Array) -> Array:
    if np.iscomplexobj(result):
        raise TypeError(
            f"({name}) is complex, but phi's dtype is real: give the operator dtype=complex, and "
            "call metricamp.recover"
        )
    result = checks.real(f"({name})", result).astype(np.float64).ravel()
    # A diverging solver's overflow is not the operator's fault.
    if np.abs(given).max() < 1e30:
        checks.refuse(f"({name})", result, ~np.isfinite(result), checks.FINITE)
    return result


def _dot_test(phi: Operator) -> float:
    """Refuse products that are not linear, or not each other's transposes. Return their precision.

    For random x and s, the gap between ``s @ (phi @ x)`` and ``(phi.T @ s) @ x`` estimates the
    Frobenius norm of the transpose's error.
    """
    rng, (m, n) = np.random.default_rng(0), phi.shape
    x, s = rng.standard_normal((3, n)), rng.standard_normal((3, m))
    w, back = np.array([phi.forward(each) for each in x]), np.array([phi.backward(t) for t in s])
    if not (size := max(np.linalg.norm(w), np.linalg.norm(back)) / np.sqrt(len(x))):
        return EPSILON
    mix = np.array([0.7, -1.3, 1.1])
    rounding = float(np.linalg.norm(phi.forward(mix @ x) - mix @ w) / size / np.linalg.norm(mix))
    if rounding > _WRONG:
        raise ValueError(
            "phi is not linear: phi @ (a + b) differs from phi @ a + phi @ b. Its matvec must add "
            "no offset or noise, and must not take the absolute value of its result"
        )
    gap = np.sqrt(np.mean((s @ w.T - back @ x.T) ** 2)) / size
    fault = (
        "phi's rmatvec is not the transpose (for complex numbers, the adjoint) of its matvec: in a "
        f"dot test they differ by {gap:.1%}. An inverse is not a transpose, so check the scaling "
        "of each transform (such as norm='ortho'), and how each treats the edges"
    )
    if gap > _WRONG:
        raise ValueError(fault)
    if gap > max(_INEXACT, _DUST * rounding):
        warnings.warn(fault, RuntimeWarning, stacklevel=2)
    return max(rounding, EPSILON)


def _probe_energies(product: Product, size: int) -> Array:
    """Estimate the squared norms of a matrix's rows from its products with random signs."""
    rng = np.random.default_rng(0)

    def mean_square(probes: int) -> Array:
        # Balanced signs see nothing of a row's mean, which would swamp them; that part is exact.
        signs = np.resize([1.0, -1.0], size)
        signs -= signs.mean()
        total = product(rng.permutation(signs)) ** 2
        for _ in range(probes - 1):
            total += product(rng.permutation(signs)) ** 2
        return total / probes

    of_mean = product(np.ones(size)) ** 2 / size
    rest = mean_square(24)
    # Equal norms leave only the estimate's own scatter, and then their mean is far better.
    if rest.var() <= 1.25 * (2 / 24) * rest.mean() ** 2 and rest.min() > 0.02 * rest.mean():
        return of_mean + rest.mean()
    return of_mean + mean_square(512)
