"""Gaussians with a row for each entry, as the sampler tallies them."""

from typing import NamedTuple

import numpy as np

from metricamp._common.checks import Array
from metricamp._scalar import gaussians
from metricamp.posterior import Posterior
from metricamp.priors import Prior


class Gaussians(NamedTuple):
    weights: Array
    centres: Array
    deviations: Array
    cut: bool

    def turned(self) -> gaussians.Gaussians:
        return gaussians.Gaussians(self.weights.T, self.centres.T, self.deviations.T**2, self.cut)

    def moments(self, given_nonzero: bool) -> tuple[Array, Array]:
        shares = self.weights / np.maximum(self.weights.sum(axis=1, keepdims=True), 1e-300)
        return self._replace(weights=shares).turned().moments


def AveragedPosterior(
    prior: Prior, q: Array, mu: Array, parts: Gaussians, large: Array | None = None
) -> Posterior:
    return Posterior._of(prior, q, mu, parts.turned(), large)
