"""What `recover` was asked, checked, and with weighted rows made equally noisy."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from metricamp._common import checks
from metricamp._common.checks import Array, Index
from metricamp._common.groups import Groups
from metricamp._matrices.forms import Operator
from metricamp.channels import Channel, GaussianChannel
from metricamp.operators import as_operator
from metricamp.priors import Prior
from metricamp.recovery._intercept import contrasts, without_constant
from metricamp.recovery.mixture import SparseMixture
from metricamp.solvers._problem import check_problem

# A noiseless row among noisy ones is given this share of the least variance among them.
_NOISELESS = 1e-8


@dataclass(frozen=True)
class Task:
    """A problem without its rows of weight 0. A prior or channel of None is to be learned.

    Row i times ``scales[i]`` has the noise of ``channel``. ``rows`` numbers the rows as given.
    """

    phi: Operator
    y: Array
    rows: Index
    scales: Array | None
    groups: Groups | None
    prior: Prior | None
    channel: Channel | None
    nonnegative: bool
    intercept: bool

    @staticmethod
    def of(
        phi: Any,
        y: ArrayLike,
        *,
        prior: Prior | None,
        channel: Channel | None,
        nonnegative: bool,
        intercept: bool,
        groups: Any,
        weights: ArrayLike | None,
    ) -> "Task":
        _check_options(prior, channel, nonnegative, intercept, groups)
        nonnegative = nonnegative or (channel is not None and channel.needs_nonnegative)
        phi = as_operator(phi)
        m, n = phi.shape
        weights = np.ones(m) if weights is None else _check_weights(weights, phi.shape)
        rows = np.flatnonzero(weights)
        if len(rows) < m and (given := checks.real("y", y)).shape == (m,):
            y = np.where(weights > 0, given, given[rows[0]])  # a dropped y may be missing
        # What is to be learned is checked by way of something of its kind.
        _, y = check_problem(
            phi,
            y,
            SparseMixture(0.5, [1], [0], [1], nonnegative) if prior is None else prior,
            GaussianChannel(1) if channel is None else channel,
        )
        if groups is not None:
            (groups := Groups.of(groups)).check(n)
        if len(rows) < m:
            phi, y, weights = phi.rows(rows), y[rows], weights[rows]
            channel = channel and channel._rows(rows)
        if intercept and len(y) < 2:
            raise ValueError("an intercept needs at least two measurements, but y has one")
        if isinstance(channel, GaussianChannel) and np.ndim(channel.variance):
            variance = np.asarray(channel.variance)
            least = variance.min(initial=variance.max(), where=variance > 0)
            weights = (
                weights * least / np.maximum(variance, _NOISELESS * least) if least else weights
            )
            channel = GaussianChannel(least)
        scales = None if (weights == 1).all() else np.sqrt(weights)
        if not (scales is None or channel is None or isinstance(channel, GaussianChannel)):
            raise ValueError(
                "weights other than 0 and 1 scale the variance of Gaussian noise, "
                f"but the channel is {channel!r}"
            )
        return Task(phi, y, rows, scales, groups, prior, channel, nonnegative, intercept)

    def white(self) -> tuple[Operator, Array]:
        """A matrix and measurements with equal noise in each row, and with no intercept left."""
        if self.intercept:
            return without_constant(self.phi, self.scales), contrasts(self.y, self.scales)
        if self.scales is None:
            return self.phi, self.y
        return self.phi.rows(scales=self.scales), self.scales * self.y

    def without(self, rows: Index) -> "Task":
        """The task without these of its rows. Its noise must be Gaussian."""
        kept = np.delete(np.arange(len(self.y)), rows)
        phi = self.phi.rows(kept)
        scales = None if self.scales is None else self.scales[kept]
        return replace(self, phi=phi, y=self.y[kept], rows=self.rows[kept], scales=scales)

    def constant(self, x: Array) -> float:
        """The intercept that goes with this signal."""
        weights = None if self.scales is None else self.scales**2
        return float(np.average(self.y - self.phi @ x, weights=weights)) if self.intercept else 0.0


def _check_weights(weights: ArrayLike, shape: tuple[int, int]) -> Array:
    if isinstance(weights, list | tuple):
        weights = [np.nan if weight is None else weight for weight in weights]
    if not np.iterable(weights):
        raise ValueError(f"weights must hold one number for each row of phi, got {weights!r}")
    weights = checks.vector("weights", weights)
    if len(weights) != shape[0]:
        raise ValueError(
            f"phi has shape {shape} but weights has shape {weights.shape}: "
            "weights needs one entry for each row of phi"
        )
    checks.refuse("weights", weights, weights < 0, "a weight cannot be negative")
    if not weights.any():
        raise ValueError("all weights are zero, so no measurement is left")
    return weights


def _check_options(prior: Any, channel: Any, nonnegative: Any, intercept: Any, groups: Any) -> None:
    if prior is not None:
        checks.instance("prior", prior, Prior)
        if nonnegative and not prior.nonnegative:
            raise ValueError(f"nonnegative is True, but {prior!r} allows negative entries")
        if groups is not None:
            raise ValueError(
                "groups asks for a prior to be learned for each label, but a prior was given: "
                "leave one out, or give a GroupedPrior"
            )
    if channel is not None:
        checks.instance("channel", channel, Channel)
        if intercept and not isinstance(channel, GaussianChannel):
            raise ValueError(f"intercept needs Gaussian noise, but the channel is {channel!r}")
