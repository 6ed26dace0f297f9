"""Message passing, with the prior and the noise learned between its iterations."""

from typing import Any, NamedTuple

import numpy as np

from metricamp._common.checks import Array
from metricamp.channels import Channel, GaussianChannel, OneBitChannel
from metricamp.posterior import Posterior
from metricamp.priors import GroupedPrior, Prior
from metricamp.recovery import learning
from metricamp.recovery._borrowing import GroupedMixtures
from metricamp.recovery._clusters import SEARCHES, ClusteredPrior
from metricamp.recovery._task import Task, is_gaussian
from metricamp.recovery.mixture import SparseMixture
from metricamp.solvers import gamp, vamp
from metricamp.solvers._geometry import Geometry
from metricamp.solvers._loop import Progress, iterate

_TOLERANCE = 2e-3  # of sqrt(mu), as in `gamp`
_RETHINK_AT = (8, 20, 50, 120)  # iterations after which the mixture's shape is chosen afresh
_STALE = 0.1  # and at the end, if log mu has moved this far since
_MOST_RETHINKS = 8  # two shapes of equal merit could take turns for ever
_TRIAL = 200  # iterations that GAMP gets before VAMP takes over
_CLUSTERED_TOLERANCE = 0.02  # of the estimate's error: its prior is no more exact than this
_LEAST_CLUSTERED_NOISE = 0.2  # of tau: less cannot be told from none, and EM would go on for ever
_UNEVEN = 1.15  # simulated errors over those predicted; real ones then exceed them by far more
# In deviations of q, entries that barely stand out lie between these. If they are this few beside
# the entries above, then the signal is sparse, and not merely compressible.
_MARGINAL, _FEW = (4.0, 8.0), 0.25

_FIRST = 0.01  # of the usual first noise, since a prior that starts small leaves y unexplained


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
    clustered: bool  # whether the prior was a `ClusteredPrior`, under which no entry is just zero


def pass_messages(
    task: Task, solver: str | None, max_iterations: int, progress: bool = False
) -> Passed:
    """Run ``"gamp"`` or ``"vamp"``, or with None whichever suits the matrix."""
    constant = None
    # Contrasts mix all rows, which would ruin a large band. There the constant is learned instead.
    if task.intercept and min(task.phi.shape) > 512 and Geometry(task.phi).band is not None:
        constant = np.ones(len(task.y)) if task.scales is None else task.scales
        phi, y = task.phi.rows(scales=constant), constant * (task.y - np.median(task.y))
    else:
        phi, y = task.white()
    groups = task.prior._groups if isinstance(task.prior, GroupedPrior) else task.groups
    matrix = Geometry(phi, groups and groups.codes, task.circular)
    if not matrix.rows.any():
        kind = "constant" if task.intercept else "zero"
        raise ValueError(f"every column of phi is {kind}, so y says nothing about x")

    # GAMP is only faster, so it must be clearly suited.
    suited = not (solver or matrix.circular) and matrix.independent
    names, iterations, meter = (
        ["gamp", "vamp"] if suited else [solver or "vamp"],
        0,
        Progress(progress),
    )
    for name in names:
        limit = max_iterations if name == names[-1] else min(max_iterations, _TRIAL)
        fit = _Learning(name, matrix, y, task, None if constant is None else constant[matrix.rows])
        trouble = fit.finish(limit, meter)
        iterations += fit.count
        if not trouble:
            break
    posterior, (_, _, channel, prediction) = fit.posterior(), fit.best
    doubts = (doubt,) if task.prior and (doubt := vamp._outgrown(posterior)) else ()
    if fit.clusters and isinstance(fit.run, vamp.Iteration) and fit.run._unevenness > _UNEVEN:
        doubts = (
            "phi measures some entries far worse than others of their group, as when pixels or "
            "whole lines of k-space are missing, so the error bars are too narrow for those. Use "
            "the estimate, but judge its error on a simulation or on rows that are held out.",
        )
    outcome = name, iterations, trouble, doubts, fit.clusters is not None
    return Passed(matrix, posterior, channel, fit.run.y, prediction, *outcome)


class _Snapshot(NamedTuple):
    prior: vamp._Denoiser
    channels: tuple[Array, float | Array]
    channel: Channel
    prediction: tuple[Array, Array]  # the mean and variance of each w, given the other measurements


class _Learning:
    """A run that learns after each of its steps, until all has settled together.

    Failing that, ``best`` is the iteration that came closest, with the prior and noise that it had.
    """

    def __init__(
        self, name: str, matrix: Geometry, y: Array, task: Task, offset: Array | None
    ) -> None:
        self._name, self._matrix, self._task, self._offset = name, matrix, task, offset
        kept = y[matrix.rows]
        channel = task.channel or learning.first_noise(matrix, kept)
        self.clusters: ClusteredPrior | None = None
        self._mixtures: _MixtureLearner | None = None
        prior: Any = task.prior
        if prior is None:
            self._mixtures = _MixtureLearner(matrix, kept, channel._rows(matrix.rows), task)
            prior = self._mixtures.prior
            factorised = name == "gamp" or matrix.small or matrix.band or matrix.factorable
            if not factorised and is_gaussian(channel) and kept.any():
                prior = self.clusters = ClusteredPrior(matrix, kept, task.groups, task.nonnegative)
                if task.channel is None:
                    channel = GaussianChannel(_FIRST * channel.variance)
        self.run: gamp.Iteration | vamp.Iteration
        if name == "gamp":
            self.run = gamp.Iteration(matrix.mixing, y, prior, channel)
        else:
            self.run = vamp.Iteration(matrix, y, prior, channel)
            if self.clusters:
                self.run._restart(prior, hurried=True)
        self.change = self._least_change = np.inf
        self.best = self._snapshot()

    @property
    def count(self) -> int:
        return self.run.count

    @property
    def diverged(self) -> bool:
        return self.run.diverged

    def finish(self, limit: int, meter: Progress) -> str:
        """Iterate to the end. Return why the result cannot be trusted, if it cannot."""

        def until(count: int, tolerance: float) -> str:
            def report() -> None:
                moving = f"; the change is {self.change:.2g}" * bool(np.isfinite(self.change))
                goal = f", and it ends at {tolerance:g}" * bool(moving)
                meter.show(f"{self._name.upper()}: iteration {self.count}{moving}{goal}")

            return iterate(self, count, tolerance, report)

        if self.clusters:
            trouble = until(min(SEARCHES[-1], limit), 0)
            if self.clusters.clustered:
                trouble = until(limit, _CLUSTERED_TOLERANCE)
            ended = self.count == limit or self.diverged
            if ended or (self.clusters.clustered and not _sparse(*self.run._channels)):
                return trouble
            assert self._mixtures
            assert isinstance(self.run, vamp.Iteration)
            self._mixtures.update(*self.run._channels, self.run.channel, afresh=True)
            self.run._restart(self._mixtures.prior, hurried=False)
            self.clusters, self.change, self._least_change = None, np.inf, np.inf
        return until(limit, _TOLERANCE)

    def step(self) -> None:
        run = self.run
        run.step()
        now, self.change = self._snapshot(), run.change
        settled = run.change <= _TOLERANCE
        if settled or self.clusters or run.change <= self._least_change:
            self.best, self._least_change = now, run.change
        if np.isinf(now.channels[1]).all():  # the first step was undone
            return
        if self.clusters:
            self.clusters.learn(*now.channels)
            self.change = self.clusters.change if run.change < np.inf else np.inf
        elif self._mixtures:
            if self._mixtures.update(*now.channels, run.channel, settled=settled):
                self.change = np.inf if settled else self.change
            run.prior = self._mixtures.prior
        done = self.change <= _TOLERANCE or (self.clusters and not self.clusters.learning)
        if done or not is_gaussian(run.channel):
            return
        if self._offset is not None:
            shift = learning.learn_offset(run.channel, run.y, *now.prediction, self._offset)
            run.y = run.y - shift * self._offset
        if self._task.channel is None:
            least = _LEAST_CLUSTERED_NOISE * np.median(now.prediction[1]) if self.clusters else 0
            learned = learning.learn_noise(run.channel, run.y, *now.prediction).variance
            run.channel = GaussianChannel(max(learned, min(least, run.channel.variance)))

    def trouble(self, tolerance: float) -> str:
        if self.clusters and not self.diverged:
            return f"it was still moving after {self.count} iterations" * (self.change > tolerance)
        return self.run.trouble(tolerance)

    def posterior(self) -> Posterior:
        prior, (q, mu) = self.best[:2]
        if self.clusters:
            # Through orthogonal rows, as in MRI, fine texture is exactly like white noise.
            learned = self.best.channel._noise(self.run.y) * (self._task.channel is None)
            hidden = (1 + self._matrix.circular) * float(learned) / self._matrix.gain
            return self.clusters.posterior(q, mu, hidden)
        assert isinstance(prior, Prior)
        if self._mixtures and isinstance(prior, GroupedMixtures):
            prior = prior.finished()
        return Posterior(prior, q, mu)

    def _snapshot(self) -> _Snapshot:
        return _Snapshot(self.run.prior, self.run._channels, self.run.channel, self.run.prediction)


def _sparse(q: Array, mu: float | Array) -> bool:
    marginal, large = np.histogram(np.abs(q) / np.sqrt(mu), [*_MARGINAL, np.inf])[0]
    return bool(marginal < _FEW * large)


class _MixtureLearner:
    """Learns ``prior``: the mixture of all entries, or one for each group."""

    def __init__(self, matrix: Geometry, y: Array, channel: Channel, task: Task) -> None:
        self._pooled = learning.first_prior(matrix, y, channel, task.nonnegative)
        self._room = learning._room(matrix, y, channel)
        self._count, self._rethinks, self._chosen_at = 0, 0, np.inf
        self.prior: SparseMixture | GroupedMixtures = (
            GroupedMixtures.alike(self._pooled, task.groups) if task.groups else self._pooled
        )

    def update(
        self,
        q: Array,
        mu: float | Array,
        channel: Channel,
        settled: bool = False,
        afresh: bool = False,
    ) -> bool:
        """Learn from these channels. Return whether the mixture took a new shape."""
        self._count += 1
        everything = learning.Sample._of_all(q, mu, self._room)
        sample, mixture = everything._seen()._summary(), self._pooled
        stale = abs(np.log(sample.resolution) - self._chosen_at) > _STALE
        due = afresh or self._count in _RETHINK_AT or (settled and stale)
        if due and self._rethinks < _MOST_RETHINKS:
            mixture = learning.choose_prior(mixture, sample)
            self._rethinks, self._chosen_at = self._rethinks + 1, np.log(sample.resolution)
        n, reshaped = int(sample.counts.sum()), mixture is not self._pooled
        self._pooled = learning.pin_scale(learning.learn_prior(mixture, sample), channel, n)
        if isinstance(self.prior, GroupedMixtures):
            groups = self.prior.learned(self._pooled, everything, afresh=reshaped or afresh)
            self.prior = groups.of_unit_norm() if channel == OneBitChannel() else groups
        else:
            self.prior = self._pooled
        return reshaped
