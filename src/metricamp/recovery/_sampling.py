"""The sampler's side of `recover`: from a task to standardised columns, and from draws to a fit."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from metricamp._common.checks import Array, Index
from metricamp._scalar.truncated import positive_moments
from metricamp.channels import GaussianChannel
from metricamp.posterior import Posterior
from metricamp.priors import GroupedPrior, Prior
from metricamp.recovery import _units
from metricamp.recovery._averaged import AveragedPosterior, Gaussians
from metricamp.recovery._credible import Joint
from metricamp.recovery._intercept import contrasts
from metricamp.recovery._task import Task
from metricamp.recovery.mixture import SparseMixture
from metricamp.solvers._gibbs import model, tally
from metricamp.solvers._gibbs.run import Draws, run

_MOST_ENTRIES = 2**27  # of the dense copy that the sampler works on: a gigabyte
_MOST_SHOWN = 5  # Gaussians in the summary of a learned prior


class Sampled(NamedTuple):
    """The outcome. Its ``columns`` and ``y`` have white noise, and no intercept left."""

    columns: Array  # standardised, without those that are zero
    effects: Array  # the posterior mean for those columns
    rows: np.ndarray  # which rows are not zero
    y: Array
    prediction: tuple[Array, Array]  # the mean and variance of each w, given the other rows
    posterior: Posterior
    channel: GaussianChannel
    joint: Joint
    iterations: int
    trouble: str
    crowded: bool


def obstacle(task: Task) -> str:
    """Why the sampler cannot take this task, if it cannot."""
    if not (task.channel is None or type(task.channel) is GaussianChannel):
        return f"the sampler needs Gaussian noise, but the channel is {task.channel!r:.80}"
    if task.prior is not None:
        mixtures, _ = _units.by_group(task.prior, task.phi.shape[1])
        centred = all(each and not any(each.locations) for each in mixtures)
        if not centred or len({each.nonnegative for each in mixtures}) > 1:
            return (
                "the sampler takes only a SparseGaussian or a SparseMixture centred on zero as a "
                f"given prior, but the prior is {task.prior!r:.80}"
            )
    if task.phi.shape[0] * task.phi.shape[1] > _MOST_ENTRIES:
        return f"a dense copy of phi, of shape {task.phi.shape}, is too large for the sampler"
    return ""


def sample(
    task: Task, standardise: bool, rng: np.random.Generator, max_iterations: int, progress: bool
) -> Sampled:
    white, y, rows = _whitened(task)
    norms = np.sqrt(np.einsum("ij,ij->j", white, white))
    if not (seen := norms > 0).any():
        kind = "constant" if task.intercept else "zero"
        raise ValueError(f"every column of phi is {kind}, so y says nothing about x")
    typical, size = float(np.median(norms[seen])), float(np.linalg.norm(y)) or 1.0
    standardise = standardise and len(y) >= _units.LEAST_ROWS
    scales = norms[seen] if standardise else np.full(seen.sum(), np.sqrt(np.mean(norms[seen] ** 2)))
    nonnegative = task.prior.nonnegative if task.prior else task.nonnegative
    if not nonnegative:  # so that turning a column over changes no random draw
        scales = np.where((y @ white)[seen] < 0, -scales, scales)
    columns = white if seen.all() else white[:, seen]
    columns /= scales
    units = size / scales  # of x, in those of the sampler

    data = model.Data.of(columns, y / size)
    built, odds, slab = _model(task, data, seen, units, size, nonnegative)
    draws = run(built, odds, slab, rng, max_iterations, progress)
    noise = size**2 * float(np.median(draws.scatter / (1 + draws.share)))
    channel = task.channel if isinstance(task.channel, GaussianChannel) else GaussianChannel(noise)
    variances = built.levels * np.median(draws.scatter) * (size / typical) ** 2
    prior = task.prior or _learned_prior(task, draws, variances, nonnegative)
    posterior = _posterior(prior, draws, seen, units, nonnegative)

    effects = posterior.mean[seen] * scales
    residual, slack = y - columns @ effects, _slack(columns, data, draws)
    constant = np.ones(len(y)) if task.scales is None or task.intercept else task.scales[rows]
    means = (not task.intercept) * constant @ columns / np.linalg.norm(constant)
    return Sampled(
        columns,
        effects,
        rows,
        y,
        (y - residual / slack, noise * (1 / slack - 1)),
        posterior,
        channel,
        Joint.of(draws.members, np.flatnonzero(seen), data.columns, means),
        draws.iterations,
        draws.trouble,
        draws.crowded,
    )


def _whitened(task: Task) -> tuple[Array, Array, np.ndarray]:
    """`Task.white` as a fresh array, without the rows of zeros; and which rows are left."""
    array = task.phi.toarray()
    if task.intercept:
        y = contrasts(task.y, task.scales)
        return np.ascontiguousarray(contrasts(array, task.scales)), y, np.ones(len(y), bool)
    rows, scales = (
        np.asarray(array.any(axis=1)),
        np.ones(len(array)) if task.scales is None else task.scales,
    )
    white = np.ascontiguousarray(array[rows], dtype=np.float64)
    white *= scales[rows, None]
    return white, (scales * task.y)[rows], rows


def _model(
    task: Task, data: model.Data, seen: np.ndarray, units: Array, size: float, cut: bool
) -> tuple[model.Model, Array, Array]:
    """The model for a y of norm 1, and each group's odds and slab: as given, or to start from."""
    noise = 0.0
    if isinstance(task.channel, GaussianChannel):
        noise = max(float(task.channel.variance) / size**2, model.LEAST_SCATTER)
    codes: Index = np.zeros(len(seen), np.intp) if task.groups is None else task.groups.codes
    if task.prior is None:
        built = model.build(data, codes[seen], codes.max() + 1, cut, noise)
        odds = np.full(codes.max() + 1, 1 / len(units))
        return built, odds, np.tile(built.slabs[0], (len(odds), 1))
    mixtures, codes = _units.by_group(task.prior, len(seen))
    levels = np.concatenate([each.scales for each in mixtures]) ** 2
    slab = linalg.block_diag(*(each.weights for each in mixtures))
    odds = np.array([each.rate / max(1 - each.rate, 1e-30) for each in mixtures])
    built = model.build(data, codes[seen], codes.max() + 1, cut, noise, (levels, 1 / units**2))
    return built, odds, slab


def _learned_prior(task: Task, draws: Draws, variances: Array, nonnegative: bool) -> Prior:
    """The members' average prior, for a column of typical norm. Its rarest levels are left out."""
    priors = []
    for chances in draws.tally.slab / len(draws.scatter):
        common = np.sort(np.argsort(-chances)[:_MOST_SHOWN])
        weights, scales = chances[common] / chances[common].sum(), np.sqrt(variances[common])
        priors.append(SparseMixture(chances.sum(), weights, 0 * scales, scales, nonnegative))
    if task.groups is None:
        return priors[0]
    return GroupedPrior(dict(zip(task.groups.labels, priors, strict=True)), task.groups)


def _posterior(prior: Prior, draws: Draws, seen: np.ndarray, units: Array, cut: bool) -> Posterior:
    """In the units of x. An entry whose column is zero keeps the prior."""
    count, sums = len(draws.scatter), draws.tally.sums
    weights, centres, variances = np.moveaxis(draws.tally.parts, 2, 0)
    deviations = np.sqrt(np.where(weights > 0, variances, variances.max(axis=1, keepdims=True)))
    deviations[deviations == 0] = np.sqrt(draws.scatter[0])
    if cut:
        centres, deviations = _uncut(np.where(weights > 0, centres, deviations), deviations)

    q, mu = np.zeros(len(seen)), np.full(len(seen), np.inf)
    precision = np.maximum(sums[tally.PRECISION], 1e-30 * count)
    q[seen], mu[seen] = units * sums[tally.WEIGHTED_Q] / precision, units**2 * count / precision
    blind = _units.gaussians(prior, q, np.full(len(q), np.inf))
    more = [(0, 0), (max(weights.shape[1] - blind.weights.shape[1], 0), 0)]
    padded = np.pad([blind.centres, blind.deviations], [(0, 0), *more], "edge")
    parts = Gaussians(np.pad(blind.weights, more), padded[0], padded[1], cut)
    large = np.array([blind.weights.sum(axis=1), blind.moments(given_nonzero=True)[0]])

    own = np.flatnonzero(seen)[:, None], np.arange(-weights.shape[1], 0)
    parts.weights[seen] = 0
    parts.weights[own] = weights / count
    parts.centres[own], parts.deviations[own] = (
        units[:, None] * centres,
        abs(units[:, None]) * deviations,
    )
    total = draws.tally.by_chain[:, tally.LARGE].sum(axis=0)
    large[:, seen] = total / count, units * sums[tally.LARGE_VALUE] / np.maximum(total, 1e-300)
    return AveragedPosterior(prior, q, mu, parts, large)


def _uncut(means: Array, deviations: Array) -> tuple[Array, Array]:
    """The Gaussians that have these moments once they are cut off at zero."""
    grid = np.linspace(-15, 9, 2000)
    first, second = positive_moments(grid)
    ratios = means / deviations
    centres = np.where(ratios < grid[-1], np.interp(ratios, first / np.sqrt(second), grid), ratios)
    deviations = means / positive_moments(centres)[0]
    return centres * deviations, deviations


def _slack(columns: Array, data: model.Data, draws: Draws) -> Array:
    """One less each row's leverage: its residual, over its error when the others predict it."""
    m, slack = len(columns), np.ones(len(columns))
    if draws.share.any():
        reached = data.spectrum > 1e-13 * data.spectrum.max()
        spectrum, shares = data.spectrum[reached], draws.share[:: len(draws.share) // 200 + 1]
        basis = (columns @ data.columns[reached].T) ** 2 / (spectrum * columns.shape[1] / m) ** 2
        left = np.mean(1 / (1 + np.outer(shares, spectrum)), axis=0)
        slack = basis @ left + np.maximum(1 - basis.sum(axis=1), 0)
    return np.clip(slack * (1 - draws.members.nnz / len(draws.share) / (m + 1)), 1e-12, 1 - 1e-9)
