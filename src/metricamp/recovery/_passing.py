"""Message passing, with the prior and the noise learned between its iterations."""

from typing import NamedTuple

import numpy as np

from metricamp._common.checks import Array
from metricamp._common.groups import Groups
from metricamp.channels import Channel, GaussianChannel, OneBitChannel
from metricamp.posterior import Posterior
from metricamp.recovery import learning
from metricamp.recovery._borrowing import GroupedMixtures
from metricamp.recovery._task import Task
from metricamp.recovery.mixture import SparseMixture
from metricamp.solvers import gamp, vamp
from metricamp.solvers._geometry import Geometry

_TOLERANCE = 2e-3  # of sqrt(mu), as in `gamp`
_RETHINK_AT = (8, 20, 50, 120)  # iterations after which the mixture's shape is chosen afresh
_NEWS = 0.1  # and at the end, if log mu has moved this far since
_MOST_RETHINKS = 8  # two shapes of equal merit could take turns for ever
_TRIAL = 200  # iterations that GAMP gets before VAMP takes over

_Run = gamp.Iteration | vamp.Iteration


class _Snapshot(NamedTuple):
    posterior: Posterior
    channel: Channel
    prediction: tuple[Array, Array]  # the mean and variance of each w, given the other measurements


class Passed(NamedTuple):
    """The outcome. Its ``matrix`` and ``y`` have white noise, and no intercept left."""

    matrix: Geometry
    posterior: Posterior
    channel: Channel
    y: Array
    prediction: tuple[Array, Array]
    solver: str
    iterations: int
    trouble: str  # why it did not converge, if it did not
    doubts: tuple[str, ...]  # sentences for the diagnostic, each with a cause and a cure


def pass_messages(task: Task, solver: str | None, max_iterations: int) -> Passed:
    """Run ``"gamp"`` or ``"vamp"``, or with None whichever suits the matrix."""
    constant = None
    # Contrasts mix all rows, which would ruin a large band. There the constant is learned instead.
    if task.intercept and min(task.phi.shape) > 512 and Geometry(task.phi).band is not None:
        constant = np.ones(len(task.y)) if task.scales is None else task.scales
        phi, y = task.phi.rows(scales=constant), constant * (task.y - np.median(task.y))
    else:
        phi, y = task.white()
    matrix = Geometry(phi)
    if not matrix.rows.any():
        kind = "constant" if task.intercept else "zero"
        raise ValueError(f"every column of phi is {kind}, so y says nothing about x")

    kept, offset = y[matrix.rows], None if constant is None else constant[matrix.rows]
    channel = task.channel or learning.first_noise(matrix, kept)
    prior, room = task.prior, None
    if prior is None:
        own = channel._rows(matrix.rows)
        prior = learning.first_prior(matrix, kept, own, task.nonnegative)
        room = learning._room(matrix, kept, own)
    # GAMP is only faster, so it must be clearly suited.
    names = [solver] if solver else ["gamp", "vamp"] if matrix.independent else ["vamp"]
    iterations = 0
    for name in names:
        run: _Run
        if name == "gamp":
            run = gamp.Iteration(matrix.mixing, y, prior, channel)
        else:
            run = vamp.Iteration(matrix, y, prior, channel)
        limit = max_iterations if name == names[-1] else min(max_iterations, _TRIAL)
        learner = None if room is None else _PriorLearner(run, task.groups, room)
        posterior, last, prediction = _learn(run, limit, learner, task.channel is None, offset)
        iterations += run.count
        if not (trouble := run.trouble(_TOLERANCE)):
            break
    if task.groups and isinstance(posterior.prior, GroupedMixtures):
        posterior = Posterior(posterior.prior.finished(), posterior.q, posterior.mu)
    doubts = (doubt,) if task.prior and (doubt := vamp._outgrown(posterior)) else ()
    return Passed(matrix, posterior, last, run.y, prediction, name, iterations, trouble, doubts)


def _snapshot(run: _Run) -> _Snapshot:
    return _Snapshot(run.posterior(), run.channel, run.prediction)


class _PriorLearner:
    """Replaces a run's prior: by the mixture of all entries, or by one for each group."""

    def __init__(self, run: _Run, groups: Groups | None, room: Array) -> None:
        assert isinstance(run.prior, SparseMixture)
        self.run, self.room = run, room
        self.pooled, self.rethinks, self.chosen_at = run.prior, 0, np.inf
        if groups is not None:
            run.prior = GroupedMixtures.alike(self.pooled, groups)

    def update(self, posterior: Posterior, settled: bool) -> bool:
        """Learn from these channels. Return whether the mixture took a new shape."""
        run, last = self.run, self.pooled
        everything = learning.Sample._of_all(posterior, self.room)
        sample, mixture = everything._seen()._summary(), last
        news = abs(np.log(sample.resolution) - self.chosen_at) > _NEWS
        if (run.count in _RETHINK_AT or (settled and news)) and self.rethinks < _MOST_RETHINKS:
            mixture = learning.choose_prior(last, sample)
            self.rethinks, self.chosen_at = self.rethinks + 1, np.log(sample.resolution)
        n, reshaped = int(sample.counts.sum()), mixture is not last
        self.pooled = learning.pin_scale(learning.learn_prior(mixture, sample), run.channel, n)
        if isinstance(groups := run.prior, GroupedMixtures):
            groups = groups.learned(self.pooled, everything, afresh=reshaped)
            run.prior = groups.of_unit_norm() if run.channel == OneBitChannel() else groups
        else:
            run.prior = self.pooled
        return reshaped


def _learn(
    run: _Run, limit: int, prior: _PriorLearner | None, noise: bool, offset: Array | None
) -> _Snapshot:
    """Iterate until the channels and what is learned from them have settled together.

    Failing that, return the iteration that came closest, with the prior and noise that it had.
    """
    best, least_change = _snapshot(run), np.inf
    while run.count < limit and not run.diverged:
        run.step()
        now, settled = _snapshot(run), run.change <= _TOLERANCE
        if settled or run.change <= least_change:
            best, least_change = now, run.change
        if np.isinf(now.posterior.mu).all():  # the first step was undone
            continue
        reshaped = prior is not None and prior.update(now.posterior, settled)
        if settled and not reshaped:
            break
        if offset is not None and isinstance(run.channel, GaussianChannel):
            shift = learning.learn_offset(run.channel, run.y, *now.prediction, offset)
            run.y = run.y - shift * offset
        if noise and isinstance(run.channel, GaussianChannel):
            run.channel = learning.learn_noise(run.channel, run.y, *now.prediction)
    return best
