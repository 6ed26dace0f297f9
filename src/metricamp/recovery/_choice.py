"""Which solver suits a task, and why. Each gives an `Outcome`, so the rest need not know which."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from metricamp._common.checks import Index
from metricamp._matrices.forms import Dense
from metricamp.channels import Channel
from metricamp.posterior import Posterior
from metricamp.recovery import _noise, _redundancy, _sampling, _units
from metricamp.recovery._credible import Joint
from metricamp.recovery._passing import pass_messages
from metricamp.recovery._task import Task, is_gaussian
from metricamp.recovery.diagnostic import (
    _STANDARD_ERRORS,
    Diagnostic,
    _offset,
    diagnose,
    diagnose_draws,
)

# The sampler takes a minute or so at these limits, and a few seconds at the last.
_MOST_ENTRIES, _MOST_RANK, _QUICK_ENTRIES = 2**25, 2048, 2**21
_MOST_WORK = 8 * _MOST_ENTRIES * _MOST_RANK  # M N², for the Gram matrix of a tall problem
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
    task = _redundancy.without_rounding(task)
    obstacle, (m, n) = _sampling.obstacle(task), task.phi.shape
    if solver == "gibbs" and obstacle:
        raise ValueError(f"{obstacle}; leave solver unset, or ask for 'vamp'")
    if solver is not None:
        outcome = _sample(task, options) if solver == "gibbs" else _pass(task, solver, options)
        return outcome, "it was asked for"
    tall = task.phi.stored and not task.phi.independent and m > n and m * n * n <= _MOST_WORK
    if obstacle or not (_readable(task) or (tall and n <= _MOST_RANK)):
        return _pass(task, None, options), obstacle or "the problem is too large to sample"

    passed = None
    if m < _LEAST_ROWS:
        reason = "there are too few rows for message passing"
    elif not _readable(task):
        reason = "phi is tall, so that its Gram matrix is small"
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
    if doubted and is_gaussian(task.channel) and len(_noise.wild_scores(task.y)):
        return solve(replace(task, channel=None), None, options)[0].faults.wild
    return outcome.faults.wild


def hidden_offset(task: Task, outcome: Outcome, options: Options) -> tuple[str, ...]:
    """The objection to a constant in y that the columns mimic, as those with a mean can.

    They leave little of it in the residuals. So a hint is followed up by a fit with a constant.
    """
    score, (m, n) = outcome.faults.offset, task.phi.shape
    found = abs(score) > _STANDARD_ERRORS
    if abs(score) > _STANDARD_ERRORS / 3 and not (found or task.circular or m * n > _QUICK_ENTRIES):
        phi = Dense(np.column_stack([task.phi.toarray(), np.full(m, np.sign(score))]))
        wider = replace(task, phi=phi, prior=None, groups=None)
        refit, _ = solve(wider, outcome.solver, options._replace(standardise=True))
        found = refit.posterior.p_nonzero[-1] > 0.99
    return (_offset(outcome.channel),) if found else ()


def _readable(task: Task) -> bool:
    """Whether a dense copy of phi, and the eigenvectors of its Gram matrix, are affordable."""
    m, n = task.phi.shape
    fits = m * n <= _MOST_ENTRIES if task.phi.stored else task.phi.fits_dense
    return fits and min(m, n) <= _MOST_RANK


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
    if not task.phi.stored:
        task = _redundancy.without_rounding(replace(task, phi=Dense(task.phi.toarray())))
    task = _redundancy.without_empty_directions(task)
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
    return Outcome(
        "gibbs",
        drawn.posterior,
        drawn.channel,
        drawn.iterations,
        drawn.trouble,
        diagnostic,
        _noise.examine(
            task, drawn.rows, drawn.y, drawn.prediction, drawn.channel, drawn.posterior.p_nonzero
        ),
        drawn.joint,
        drawn.crowded,
    )


def _pass(task: Task, solver: str | None, options: Options) -> Outcome:
    # In a larger problem a few empty directions do no harm, and many make the columns correlated.
    if _readable(task) and (solver == "vamp" or np.prod(task.phi.shape) <= _QUICK_ENTRIES):
        task = _redundancy.without_empty_directions(task)
    units = _column_units(task, options)
    scaled = task if units is None else _units.standardised(task, units)
    passed = pass_messages(scaled, solver, options.max_iterations, options.progress)
    diagnostic = diagnose(
        passed.matrix,
        passed.posterior,
        passed.channel,
        passed.y,
        passed.prediction,
        converged=not passed.trouble,
        learned_prior=task.prior is None,
        clustered=passed.clustered,
    )
    rows = passed.matrix.rows
    faults = _noise.Faults()
    # Under the clustered prior tau is only typical, so rows are judged only if noise outweighs it.
    if (
        not passed.clustered
        or np.median(passed.prediction[1]) < passed.channel._noise(passed.y) / 2
    ):
        faults = _noise.examine(
            task, rows, passed.y, passed.prediction, passed.channel, passed.posterior.p_nonzero
        )
    return Outcome(
        passed.solver,
        passed.posterior
        if units is None
        else passed.posterior._in_units(units[: passed.posterior.q.size]),
        passed.channel,
        passed.iterations,
        passed.trouble,
        replace(diagnostic, reasons=diagnostic.reasons + passed.doubts),
        faults,
    )
