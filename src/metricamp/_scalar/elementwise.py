"""A user's metric, made safe to call on arrays, and checked to be a sum over entries."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from metricamp._common.checks import Array
from metricamp.metrics import Metric

_NOT_ADDITIVE = (
    "the metric is not additive: it is not a sum or a mean over the entries, so each entry's error "
    "is minimised on its own, which does not minimise the metric. For the largest error use a "
    "large PowerError, such as PowerError(20); for a p-norm, PowerError(p)"
)
_NOT_RADIAL = (
    "for a complex signal the metric must be a support error, or a function that grows with "
    "abs(estimate - truth); for any other, use posterior.real and posterior.imag"
)


class Elementwise:
    """``metric`` on each pair of two arrays, though it was written for scalars or sums its errors.

    It is probed with errors from ``finest`` to ``widest``. If ``planar``, it must depend only on
    the distance between complex numbers.
    """

    def __init__(self, metric: Metric, finest: float, widest: float, planar: bool) -> None:
        if isinstance(metric, type) or not callable(metric):
            raise TypeError(
                "metric must be a function of (estimate, truth), "
                f"such as PowerError(1) or SupportError(), got {metric!r}"
            )
        self._metric, self._planar = metric, planar
        self._on_pair: Callable[[Any, Any], Any] | None = metric
        try:
            shape = np.shape(metric(*finest * np.array([[0.3, 0.0, 2.0], [1.0, 0.7, 0.0]])))
        except (TypeError, ValueError, AttributeError):
            pass
        else:
            if not (additive := self._is_additive(finest, widest)):
                warnings.warn(_NOT_ADDITIVE, stacklevel=2)
            self._on_pair = None if additive and shape == (3,) else self._on_one_entry
        if planar and not self._is_radial(finest, widest):
            raise ValueError(_NOT_RADIAL)

    def __call__(self, estimate: Array, truth: Array) -> Array:
        if self._planar:
            estimate, truth = np.abs(estimate - truth), np.zeros(1)
        values = self._evaluate(estimate, truth)
        if values.dtype.kind not in "biuf":
            raise TypeError("the metric must return one real number for each (estimate, truth)")
        return values.astype(np.float64, copy=False)

    def underflows(self, error: float) -> bool:
        """Whether it is 0 for this error only because the true value is too small to hold."""
        try:
            with np.errstate(under="raise"):
                self(np.array([error]), np.zeros(1))
        except FloatingPointError:
            return not self(np.zeros(1), np.zeros(1)).any()
        return False

    def _evaluate(self, estimate: Array, truth: Array) -> np.ndarray:
        # Fresh vectors of one length: what a user's function most likely expects.
        shape = np.broadcast_shapes(estimate.shape, truth.shape)
        pair = np.empty((2, *shape), np.result_type(estimate, truth))
        pair[0], pair[1] = estimate, truth
        if not pair.size:
            return np.zeros(shape)
        if self._on_pair is None:
            values = np.asarray(self._metric(pair[0].ravel(), pair[1].ravel()))
        else:
            values = np.array(list(map(self._on_scalars, *pair.reshape(2, -1).tolist())))
        if values.size != pair[0].size:
            raise TypeError(
                "the metric must return one real number for each (estimate, truth), and be the "
                "same for all entries; for costs that differ, use posterior[index]"
            )
        return values.reshape(shape)

    def _on_one_entry(self, estimate: float, truth: float) -> Any:
        return np.squeeze(self._metric(np.array([estimate]), np.array([truth])))

    def _on_scalars(self, estimate: float, truth: float) -> Any:
        """Python's arithmetic raises where NumPy's gives inf or NaN."""
        assert self._on_pair is not None
        try:
            return self._on_pair(estimate, truth)
        except OverflowError:
            return np.inf
        except (ZeroDivisionError, ValueError):
            return np.nan

    def _is_additive(self, finest: float, widest: float) -> bool:
        """For a sum, the total of entries (A, A, B) is a third of the way from all A to all B."""

        def total(*entries: tuple[float, float]) -> Any:
            values = np.asarray(self._metric(*np.transpose(entries).copy()))
            return values.sum(dtype=complex) if values.dtype.kind in "biufc" else np.nan

        a = (0.6 * finest, 0.7 * finest)
        for error in np.geomspace(finest, 30 * widest, 5):
            b = (error, 0.2 * finest)
            first, mixed, second = total(a, a, a), total(a, a, b), total(b, b, b)
            if abs(3 * mixed - 2 * first - second) > 1e-5 * (abs(first) + abs(second)):
                return False
        return True

    def _is_radial(self, finest: float, widest: float) -> bool:
        distances = np.r_[0, np.geomspace(0.011 * finest, 11 * widest, 199)]
        turns = np.exp(1j * np.arange(len(distances)))
        try:
            along = self._evaluate(distances, np.zeros(1)).astype(complex)
            around = [
                self._evaluate(truths + distances * turns, truths).astype(complex)
                for truths in (0 * turns, 2 * (distances + finest) * turns**3)
            ]
        except (TypeError, AttributeError):
            return False
        size = np.abs(along[np.isfinite(along)])
        noise = 1e-12 * size[: len(size) // 2 + 1].max(initial=0)
        falls = np.diff(along.real) < -1e-9 * np.abs(along[1:]) - noise
        return np.allclose(around, along.real, rtol=1e-6, atol=noise) and not falls.any()
