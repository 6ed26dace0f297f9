"""`recover`: choose a solver, learn what is not given, and say whether to trust the result."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from metricamp._common import checks
from metricamp._common.checks import Seed
from metricamp._common.labels import align
from metricamp.channels import Channel, GaussianChannel
from metricamp.priors import Prior
from metricamp.recovery._choice import Options, hidden_offset, solve, wild_rows
from metricamp.recovery._complex import complex_task, is_complex, unexplained
from metricamp.recovery._credible import CredibleSet, Joint, credible_sets
from metricamp.recovery._noise import name_rows
from metricamp.recovery._redundancy import without_repeats
from metricamp.recovery._task import Task, is_gaussian
from metricamp.recovery.diagnostic import CalibrationWarning, Diagnostic
from metricamp.solvers.fit import ConvergenceWarning, Fit

_SOLVERS = {"gamp": "GAMP", "vamp": "VAMP", "gibbs": "The sampler"}
_MOST_REFITS = 3  # a wild row can hide a milder one


@dataclass(frozen=True)
class Recovery(Fit):
    """A `Fit`, with what `recover` learned and chose.

    Attributes
    ----------
    prior
        As given, or else the `SparseMixture` that was learned, which describes the entry of a
        column of typical norm. With groups, a `GroupedPrior` of them.
    channel
        As given, or else the `GaussianChannel` that was learned.
    solver
        ``"gamp"``, ``"vamp"`` or ``"gibbs"``.
    intercept
        The constant in y, or 0 if none was fitted.
    diagnostic
        Whether the posterior's probabilities can be trusted, and if not, why.
    reason
        Why that solver was used.
    names
        The names of the columns, if ``phi`` was a data frame.
    """

    prior: Prior
    channel: Channel
    solver: str
    intercept: float
    diagnostic: Diagnostic
    reason: str = ""
    names: tuple[str, ...] | None = field(default=None, repr=False)
    _joint: Joint | None = field(default=None, repr=False, compare=False)

    def credible_sets(self, level: float = 0.95) -> list[CredibleSet]:
        """Small disjoint sets of entries, each holding a non-zero with probability ``level``.

        Where columns are alike, the data may show that one of them matters but not which. The
        columns of a set all correlate at 0.5 or more. Message passing treats the entries as
        independent, so each of its sets is a single entry.
        """
        return credible_sets(self.posterior.p_nonzero, self._joint, level)


def recover(
    phi: Any,
    y: ArrayLike,
    *,
    prior: Prior | None = None,
    channel: Channel | None = None,
    nonnegative: bool = False,
    real: bool = False,
    intercept: bool = False,
    groups: Any = None,
    weights: ArrayLike | None = None,
    solver: str | None = None,
    max_iterations: int = 1000,
    standardise: bool = True,
    rng: Seed = None,
    progress: bool = True,
) -> Recovery:
    """Find the posterior of x from measurements ``y`` of ``phi @ x``, learning what is not given.

    Parameters
    ----------
    phi
        A dense array, a sparse matrix or a linear operator. A large one is never made dense.
    y
        One measurement for each row. If it or ``phi`` is complex, then so is x. Both parts of an
        entry are then zero together, and every variance is that of both parts.
    prior
        The distribution of an entry of x. By default a `SparseMixture` is learned.
    channel
        The distribution of a measurement. By default the variance of Gaussian noise is learned.
        Under a noiseless `OneBitChannel` with threshold 0, a learned prior gives x a norm near 1.
    nonnegative
        Whether x has no negative entry. The Poisson channel implies it.
    real
        Whether x is real although ``phi`` or ``y`` is complex. ``nonnegative`` and a given
        ``prior`` imply it.
    intercept
        Whether y also holds an unknown constant. For real Gaussian noise only.
    groups
        One label of any kind for each column. A prior is learned for each label, and the fit's
        prior is then a `GroupedPrior`.
    weights
        One number for each row, whose noise variance is that of the channel divided by it. A row
        of weight 0 is dropped, and may hold gaps. Other channels take only 0 and 1.
    solver
        ``"gamp"``, ``"vamp"`` or ``"gibbs"``. By default message passing takes large problems and
        independent columns, the sampler takes the rest, and the fit's ``reason`` says why. The
        sampler needs Gaussian noise, and as a given prior takes a `SparseGaussian` or a
        `SparseMixture` centred on zero.
    max_iterations
        When a solver gives up.
    standardise
        Whether a learned prior describes each entry times the norm of its column, so that the
        columns' units do not matter. Turn it off if the entries share a scale while the columns'
        norms differ. Results are in the units of ``phi`` either way, as a given prior is.
    rng
        A generator or a seed for the sampler. Without one it uses the seed 0.
    progress
        Whether a fit that lasts over five seconds reports to the standard error.

    Warns
    -----
    ConvergenceWarning
        If the solver did not settle; ``converged`` is then false.
    CalibrationWarning
        If it did, but the `Diagnostic` finds that its probabilities should not be trusted.
    """
    if not (solver is None or (isinstance(solver, str) and solver in _SOLVERS)):
        raise ValueError(f"solver must be 'gamp', 'vamp', 'gibbs' or None, got {solver!r}")
    flags: dict[str, Any] = {"nonnegative": nonnegative, "intercept": intercept}
    others = {"real": real, "standardise": standardise, "progress": progress}
    for name, value in (flags | others).items():
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, got {value!r}")
    options = Options(
        standardise and prior is None,
        np.random.default_rng(0 if rng is None else rng),
        checks.count("max_iterations", max_iterations),
        progress,
    )
    y, weights, groups, names = align(phi, y, weights, groups)
    given: dict[str, Any] = {
        "prior": prior,
        "channel": channel,
        "groups": groups,
        "weights": weights,
    }
    if in_parts := is_complex(phi) or is_complex(y):
        task = complex_task(phi, y, real, solver, **given, **flags)
    else:
        task = Task.of(phi, y, **given, **flags)

    every_row, (task, copied) = task.rows, without_repeats(task)
    outcome, reason = solve(task, solver, options)
    for _ in range(_MOST_REFITS):
        if not len(wild := wild_rows(task, outcome, options)):
            break
        task = task.without(wild)
        outcome, reason = solve(task, solver, options)
    reasons = outcome.diagnostic.reasons + outcome.faults.reasons
    reasons = tuple(dict.fromkeys(reasons + hidden_offset(task, outcome, options)))
    learned = outcome.channel
    if in_parts and is_gaussian(learned):
        reasons += unexplained(task, learned)
        learned = GaussianChannel(2 * learned.variance)
    if len(wild := np.unique(every_row[~np.isin(copied, task.rows)])):
        reasons += (
            f"{name_rows(wild)} wild, far from what the other rows predict, and this fit was made "
            "without such rows: correct them, or give them a weight of 0.",
        )

    if outcome.trouble:
        opening = f"{_SOLVERS[outcome.solver]} did not converge: {outcome.trouble}."
        warnings.warn(" ".join([opening, *reasons[1:]]), ConvergenceWarning, 2)
    elif reasons:
        opening = "This fit's probabilities should not be trusted."
        warnings.warn(" ".join([opening, *reasons]), CalibrationWarning, 2)
    return Recovery(
        posterior=outcome.posterior,
        converged=not outcome.trouble,
        iterations=outcome.iterations,
        prior=outcome.posterior.prior,
        channel=channel or learned,
        solver=outcome.solver,
        intercept=task.constant(outcome.posterior.mean) if intercept else 0.0,
        diagnostic=replace(outcome.diagnostic, reasons=reasons, wild_rows=tuple(wild.tolist())),
        reason=f"{_SOLVERS[outcome.solver]} was used because {reason}.",
        names=names,
        _joint=outcome.joint,
    )
