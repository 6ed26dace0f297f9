"""Columns in different units: a learned prior describes the signal of standardised columns."""

from dataclasses import replace
from typing import Any

import numpy as np

from metricamp._common.checks import Array
from metricamp._matrices.forms import row_blocks
from metricamp.posterior import Posterior
from metricamp.priors import GroupedPrior, Prior, SparseGaussian
from metricamp.recovery._averaged import AveragedPosterior, Gaussians
from metricamp.recovery._task import Task
from metricamp.recovery.mixture import SparseMixture

# Columns whose norms lie within this factor share a scale. A sparse matrix's columns differ far
# more by mere chance, and most of all its shortest, so that the shortest tenth are not counted.
_ALIKE, _SPARSE_ALIKE = 2.0, 30.0
LEAST_ROWS = 3  # with fewer, a norm is mere chance and not a unit


def column_units(task: Task) -> Array | None:
    """Each column's norm over a typical one's, or None if the columns share a scale."""
    phi = task.phi
    if not phi.stored or phi.is_packed or (task.channel and task.channel.needs_nonnegative):
        return None
    squares = phi.energies[1]
    if task.intercept and not phi.is_sparse:
        array = phi.toarray()
        sums, squares = np.zeros((2, phi.shape[1]))
        for rows in row_blocks(phi.shape):
            gaps = np.subtract(array[rows], array[0], dtype=np.float64)
            sums, squares = sums + gaps.sum(axis=0), squares + np.einsum("ij,ij->j", gaps, gaps)
        squares -= sums**2 / phi.shape[0]
    norms = np.sqrt(squares[squares > 0])
    if not len(norms) or phi.shape[0] - task.intercept < LEAST_ROWS:
        return None
    least = _SPARSE_ALIKE * np.quantile(norms, 0.1) if phi.is_sparse else _ALIKE * norms.min()
    return (
        None if norms.max() <= least else np.where(squares > 0, squares**0.5 / np.median(norms), 1)
    )


def standardised(task: Task, units: Array) -> Task:
    return replace(task, phi=task.phi.scaled_columns(1 / units))


def in_units(posterior: Posterior, units: Array) -> Posterior:
    """From the posterior for standardised columns, that for the columns as they were."""
    q, mu = posterior.q, np.broadcast_to(posterior.mu, units.shape)
    weights, centres, deviations, cut = gaussians(posterior.prior, q, mu)
    parts = Gaussians(weights, centres / units[:, None], deviations / units[:, None], cut)
    return AveragedPosterior(posterior.prior, q / units, mu / units**2, parts)


def as_mixture(prior: Prior) -> SparseMixture | None:
    if type(prior) is SparseGaussian:
        return SparseMixture(prior.rate, [1], [0], [prior.scale])
    return prior if isinstance(prior, SparseMixture) else None


def by_group(prior: Prior, n: int) -> tuple[list[Any], Any]:
    """Each group's prior as a mixture, or None if it is not one; and each entry's group."""
    if isinstance(prior, GroupedPrior):
        return [as_mixture(each) for each in prior.priors.values()], prior._groups.codes
    return [as_mixture(prior)], np.zeros(n, np.intp)


def gaussians(prior: Prior, q: Array, mu: Array) -> Gaussians:
    """The posterior of scalar channels under a prior of Gaussians. An infinite mu says nothing."""
    mixtures, codes = by_group(prior, len(q))
    parts = np.zeros((3, len(q), max(len(each.weights) for each in mixtures)))
    for code, mixture in enumerate(mixtures):
        own, blind = codes == code, np.isinf(mu)
        seen, noise = (
            np.where(blind, 0, q)[own],
            np.where(blind, mixture._uninformative_mu, mu)[own],
        )
        chances = mixture._arrays.posterior(seen, noise)[1][1:]
        _, centres, variances = mixture._arrays._replace(cut=False).by_component(seen, noise)
        parts[2, own] = np.sqrt(variances[0, :, None])  # for a group with fewer Gaussians
        parts[:, own, -len(chances) :] = chances.T, centres.T, np.sqrt(variances.T)
    return Gaussians(parts[0], parts[1], parts[2], prior.nonnegative)
