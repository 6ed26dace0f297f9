"""Which solver suits a task, and why. Each gives an `Outcome`, so the rest need not know which."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from metricamp._common.checks import Index
from metricamp.channels import Channel, GaussianChannel
from metricamp.posterior import Posterior
from metricamp.recovery import _noise, _sampling, _units
from metricamp.recovery._credible import Joint
from metricamp.recovery._passing import pass_messages
from metricamp.recovery._task import Task
from metricamp.recovery.diagnostic import Diagnostic, diagnose, diagnose_draws

# The sampler takes a minute or so at these limits, and a few seconds at the last.
_MOST_ENTRIES, _MOST_RANK, _QUICK_ENTRIES = 2**25, 2048, 2**21
# Message passing reports one mode, and takes what it learned as certain. With fewer rows than this
# there are several modes, and with fewer sure entries its prior is a guess.
_LEAST_ROWS, _LEAST_FOUND = 100, 20
_MANY = 100  # sure entries, with which the sampler is slow and has little to add
_BLOCKS, _WIDTH = 8, 24  # of neighbouring columns, whose correlations stand for those of all
_EXCESS = 1.3  # their mean square over that of independent columns
_CLOSE = 0.6  # a correlation that 100 rows do not give by chance


class Options(NamedTuple):
    standardise: bool
    rng: np.random.Generator
    max_iterations: int
    progress: bool


@dataclass(frozen=True)
class Outcome:
    solver: str
    posterior: Posterior
    channel: Channel
    iterations: int
    trouble: str  # why the solver did not converge, if it did not
    diagnostic: Diagnostic
    faults: _noise.Faults
    joint: Joint | None = None
    crowded: bool = False  # whether the sampler met more large entries than it can take


def solve(task: Task, solver: str | None, options: Options) -> tuple[Outcome, str]:
    """The outcome, and the reason for its solver."""
    obstacle, (m, n) = _sampling.obstacle(task), task.phi.shape
    if solver == "gibbs" and obstacle:
        raise ValueError(f"{obstacle}; leave solver unset, or ask for 'vamp'")
    if solver is not None:
        outcome = _sample(task, options) if solver == "gibbs" else _pass(task, solver, options)
        return outcome, "it was asked for"
    readable = m * n <= _MOST_ENTRIES if task.phi.stored else task.phi.fits_dense
    if obstacle or not readable or min(m, n) > _MOST_RANK:
        return _pass(task, None, options), obstacle or "the problem is too large to sample"

    passed = None
    if m < _LEAST_ROWS:
        reason = "there are too few rows for message passing"
    elif not task.phi.independent and _correlated(task):
        reason = "the columns are correlated"
    elif m * n <= _QUICK_ENTRIES and _column_units(task, options) is not None:
        reason = "the columns are in different units"
    else:
        passed = _pass(task, None, options)
        reason = _objection(task, passed)
        if not reason or len(passed.faults.wild):
            return passed, "the columns look independent, which suits message passing"
    sampled = _sample(task, options)
    if sampled.crowded:
        return passed or _pass(task, None, options), "too many entries are large for the sampler"
    return sampled, reason


def wild_rows(task: Task, outcome: Outcome, options: Options) -> Index:
    """The rows to set aside. A given noise can force a fit through them, so there it is learned."""
    doubted = (outcome.diagnostic.reasons or outcome.faults.reasons) and not len(
        outcome.faults.wild
    )
    given = type(task.channel) is GaussianChannel
    if doubted and given and _noise.stand_out(np.abs(task.y - np.median(task.y))).any():
        return solve(replace(task, channel=None), None, options)[0].faults.wild
    return outcome.faults.wild


def _objection(task: Task, passed: Outcome) -> str:
    """Why the sampler should have a try after message passing, if it should."""
    if passed.diagnostic.correlation > _CLOSE and not passed.diagnostic.trustworthy:
        return "some columns are strongly correlated"
    found = np.sum(passed.posterior.p_nonzero > 0.9)
    if np.prod(task.phi.shape) > _QUICK_ENTRIES or (found > _MANY and not passed.trouble):
        return ""
    if not passed.diagnostic.trustworthy:
        return "message passing failed its checks"
    if task.prior is None and found < _LEAST_FOUND:
        return "too few entries stand out for message passing to learn their prior"
    return ""


def _correlated(task: Task) -> bool:
    m, n = task.phi.shape
    starts = np.linspace(0, max(n - _WIDTH, 0), _BLOCKS).astype(int)
    some = task.phi.columns(np.unique(np.add.outer(starts, np.arange(min(_WIDTH, n)))))
    columns = some.toarray().astype(np.float64)
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    if columns.shape[1] < 2:
        return False
    # A mean that they share does no harm; nor does taking it out, where no intercept asks for it.
    squares = _squared_cosines(columns - columns.mean(axis=0))
    if not task.intercept:
        squares = np.minimum(squares, _squared_cosines(columns))
    return bool(squares.max() > _CLOSE**2 or m * squares.mean() > _EXCESS)


def _squared_cosines(columns: np.ndarray) -> np.ndarray:
    columns = columns / np.linalg.norm(columns, axis=0)
    return (columns.T @ columns)[np.triu_indices(columns.shape[1], 1)] ** 2


def _column_units(task: Task, options: Options) -> np.ndarray | None:
    return _units.column_units(task) if options.standardise else None


def _sample(task: Task, options: Options) -> Outcome:
    drawn = _sampling.sample(task, *options)
    diagnostic = diagnose_draws(
        drawn.columns,
        drawn.effects,
        drawn.channel,
        drawn.y,
        drawn.prediction,
        trouble=drawn.trouble,
        given=task.prior is not None or task.channel is not None,
        intercept=task.intercept,
    )
    mean, variance = drawn.prediction
    noise = drawn.channel._noise(drawn.y)
    return Outcome(
        "gibbs",
        drawn.posterior,
        drawn.channel,
        drawn.iterations,
        drawn.trouble,
        diagnostic,
        _noise.examine(task, drawn.rows, drawn.y - mean, variance + noise),
        drawn.joint,
        drawn.crowded,
    )


def _pass(task: Task, solver: str | None, options: Options) -> Outcome:
    units = _column_units(task, options)
    scaled = task if units is None else _units.standardised(task, units)
    passed = pass_messages(scaled, solver, options.max_iterations)
    diagnostic = diagnose(
        passed.matrix,
        passed.posterior,
        passed.channel,
        passed.y,
        passed.prediction,
        converged=not passed.trouble,
        learned_prior=task.prior is None,
    )
    faults, (mean, variance) = _noise.Faults(), passed.prediction
    if isinstance(passed.channel, GaussianChannel):
        noise = passed.channel._noise(passed.y)
        faults = _noise.examine(task, passed.matrix.rows, passed.y - mean, variance + noise)
    return Outcome(
        passed.solver,
        passed.posterior if units is None else _units.in_units(passed.posterior, units),
        passed.channel,
        passed.iterations,
        passed.trouble,
        replace(diagnostic, reasons=diagnostic.reasons + passed.doubts),
        faults,
    )
