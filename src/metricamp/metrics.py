"""Additive error metrics. A metric is any function ``d(estimate, truth)``, applied elementwise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeGuard, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from metricamp._common import checks
from metricamp._common.checks import Array

Metric: TypeAlias = Callable[[Any, Any], Any]
_Kind = TypeVar("_Kind")


@dataclass(frozen=True)
class PowerError:
    """The error ``|estimate - truth| ** exponent``, for any positive exponent."""

    exponent: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "exponent", checks.positive("exponent", self.exponent))

    def __call__(self, estimate: ArrayLike, truth: ArrayLike) -> Array:
        dtype = complex if np.iscomplexobj(estimate) or np.iscomplexobj(truth) else float
        error = np.abs(np.subtract(estimate, truth, dtype=dtype))
        # One of the paper's exponents, for which a root is several times quicker than a power.
        return error * np.sqrt(error) if self.exponent == 1.5 else error**self.exponent


@dataclass(frozen=True)
class SupportError:
    """An error of 1 where just one of the estimate and the truth is zero."""

    def __call__(self, estimate: ArrayLike, truth: ArrayLike) -> Array:
        return 1.0 * (np.equal(estimate, 0) != np.equal(truth, 0))


@dataclass(frozen=True)
class WeightedSupportError:
    """An error of ``beta`` for a false positive, and of ``1 - beta`` for a false negative."""

    beta: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "beta", checks.probability("beta", self.beta))

    def __call__(self, estimate: ArrayLike, truth: ArrayLike) -> Array:
        weight = np.where(np.equal(truth, 0), self.beta, 1 - self.beta)
        return weight * SupportError()(estimate, truth)


def _computes_as(metric: Metric, kind: type[_Kind]) -> TypeGuard[_Kind]:
    """Whether a closed form for ``kind`` holds: a subclass may compute something else."""
    return isinstance(metric, kind) and type(metric).__call__ is kind.__call__


def _support_weight(metric: Metric) -> float | None:
    """A support error's weight on false positives, as a share of both weights."""
    if _computes_as(metric, WeightedSupportError):
        return metric.beta
    return 0.5 if _computes_as(metric, SupportError) else None
