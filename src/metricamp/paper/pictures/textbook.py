"""Two variants of `metricamp.textbook.iterate` that the chapters compare it with."""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from metricamp.channels import Channel
from metricamp.priors import Prior
from metricamp.textbook import iterate


def textbook_gamp(
    phi: np.ndarray | LinearOperator,
    y: np.ndarray,
    prior: Prior,
    channel: Channel,
    *,
    onsager: bool = True,
) -> Iterator[tuple[np.ndarray, float]]:
    """Iterate on unit-norm rows with the package's prior and channel, and no mean removal."""
    s = np.zeros(len(y))

    def output_step(omega: np.ndarray, V: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal s
        s, h = _output_step(channel, y, omega if onsager else omega + V * s, V)
        return s, h

    adapted: Any = SimpleNamespace(
        moments=lambda: (prior.mean, prior.variance), denoise=lambda q, mu: prior.denoise(q, mu)[2:]
    )
    return iterate(phi, np.ones(len(y)), adapted, output_step)


def relaxed_bp(
    phi: np.ndarray, y: np.ndarray, prior: Prior, channel: Channel
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield q and mu after each iteration of relaxed BP, with a message on every edge."""
    squares = phi**2
    mean, variance = np.full(phi.shape, prior.mean), np.full(phi.shape, prior.variance)
    y_on_edges = np.repeat(y, phi.shape[1])
    while True:
        omega, spread = _others(phi * mean, axis=1), _others(squares * variance, axis=1)
        s, h = _output_step(channel, y_on_edges, omega.ravel(), spread.ravel())
        pull, precision = phi * s.reshape(phi.shape), squares * h.reshape(phi.shape)
        yield pull.sum(axis=0) / precision.sum(axis=0), 1 / precision.sum(axis=0)
        mu = 1 / _others(precision, axis=0)
        denoised = prior.denoise((mu * _others(pull, axis=0)).ravel(), mu.ravel())
        mean, variance = denoised.mean.reshape(phi.shape), denoised.variance.reshape(phi.shape)


def _others(terms: np.ndarray, axis: int) -> np.ndarray:
    """For each term, sum all the others along the axis."""
    return terms.sum(axis=axis, keepdims=True) - terms


def _output_step(
    channel: Channel, y: np.ndarray, omega: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    mean, variance = channel.denoise(y, omega, spread)
    return (mean - omega) / spread, (1 - variance / spread) / spread
