"""What probing can tell of the shape of a user's metric."""

import numpy as np

from metricamp._common.checks import Array
from metricamp._scalar.elementwise import Elementwise
from metricamp._scalar.interpolation import find_breaks
from metricamp.metrics import Metric, PowerError, _computes_as

HUGE = 1e300  # stands for an infinite risk, so that sums and differences stay numbers
_STEEPEST = 800  # a higher power weighs a Gaussian where its density underflows


def no_minimum(why: str) -> ValueError:
    return ValueError(f"the metric has no minimum: {why}")


class Loss:
    """Wrap ``metric`` for errors between about ``finest`` and ``widest`` in size.

    ``support`` holds the ends of the slab, if there is one. ``planar`` is for a complex signal.

    ``offsets`` are the errors at which it jumps, bends or is least: 0, and for a tolerance band its
    two edges. Like `breaks` they are hints, so a metric of another shape is slower, not wrong.
    ``sharp`` says that it may have a corner at no error, which holds estimates exactly on an atom.
    ``exponent`` is that of a `PowerError`, whose minimum can be bounded, and otherwise NaN.
    ``noise`` is its rounding error where it cancels, as exp(e) - e - 1 does for a small e.
    ``nonnegative`` says that no value so far was below 0.
    """

    def __init__(
        self,
        metric: Metric,
        finest: float,
        widest: float,
        support: tuple[float, float] | None,
        planar: bool = False,
    ) -> None:
        self.widest, self.support, self.nonnegative = widest, support, True
        self.exponent, self.noise = np.nan, 0.0
        self.offsets, self._lines = np.zeros(1), np.empty((3, 0))
        self._evaluate = metric
        with np.errstate(all="ignore"):
            if _computes_as(metric, PowerError):
                self.exponent = metric.exponent
                if self.exponent > _STEEPEST:
                    raise self.not_integrable()
            else:
                self._evaluate = Elementwise(metric, finest, widest, planar)
                self._study(finest)
            values = self._evaluate(finest * np.array([0, -1e-6, 1e-6, -1, 1]), np.zeros(1))
            near, far = np.abs(values[1:] - values[0]).reshape(2, 2).max(axis=1)
        self.sharp = len(self.offsets) > 1 or not near <= 1e-8 * far

    def __call__(self, estimate: Array, truth: Array) -> Array:
        with np.errstate(all="ignore"):
            values = self._evaluate(estimate, truth)
        if np.isnan(self.exponent) and not (least := values.min(initial=0)) >= -self.noise:
            self.nonnegative = False
            if not least > -HUGE:
                bad = ~(values > -HUGE)
                a, x = (side[bad][0] for side in np.broadcast_arrays(estimate, truth))
                where = f"for estimate {a:g} and truth {x:g}"
                if np.isnan(values[bad][0]):
                    raise ValueError(
                        f"the metric returned NaN {where}; return inf to forbid an estimate"
                    )
                raise no_minimum(f"it returned minus infinity {where}")
        return values

    def not_integrable(self) -> ValueError:
        if np.isnan(self.exponent):
            cause = "the metric overflows, or grows about as fast as the posterior's tails fall"
        else:
            cause = f"the exponent {self.exponent:g} is too large for the posterior's tails"
        return ValueError(f"the expected error cannot be integrated: {cause}")

    def breaks(self, estimate: Array) -> Array:
        """For each estimate, the truths at which the metric is likely to jump or bend."""
        estimate = estimate[:, None]
        intercept, slope, side = self._lines
        truth = intercept + slope * estimate
        return np.c_[estimate - self.offsets, np.where(truth * side > 0, truth, estimate)]

    def _study(self, finest: float) -> None:
        typical = np.abs(self._evaluate(np.array([-finest, finest]), np.zeros(1)))
        small = self._evaluate(1e-3 * finest * np.linspace(1, 1.03, 32), np.zeros(1))
        jitter = np.median(np.abs(np.diff(small, 8))) / 10
        if jitter > 1e-11 * np.abs(small).max():
            self.noise = jitter
        noise = 1e-10 * np.max(typical, initial=0, where=typical < HUGE) + 10 * self.noise
        self.offsets = self._probe(finest, self.widest, noise)
        if self.support is not None:
            self._lines = self._trace(self.support, finest, self.widest, noise)
            if (typical < 1 / HUGE).all() and self._evaluate.underflows(finest):  # type: ignore[attr-defined]
                raise ValueError(
                    f"the metric underflows for errors of {finest:.3g}, the posterior's width: "
                    "divide the error by a typical size, or use PowerError"
                )

    def _probe(self, finest: float, widest: float, noise: float) -> Array:
        def against_zero(estimate: Array) -> Array:
            return np.minimum(self._evaluate(estimate, np.zeros(1)), HUGE)

        sizes = np.geomspace(1.1e-5 * finest, 1.1e3 * widest, 400)
        errors = np.r_[0, sizes, -sizes]
        values = against_zero(errors)
        offsets = np.r_[0, find_breaks(against_zero, np.r_[sizes, -sizes], noise, most=12)]
        # The gap between the two sides holds 0, which is an offset already.
        offsets = offsets[(offsets == 0) | (np.abs(offsets) > sizes[0])]
        least = np.argmin(np.nan_to_num(values, nan=np.inf))
        if values[least] < values[[0, len(sizes), -1]].min() - noise:
            offsets = np.r_[offsets, errors[least]]
        # A break is found to some 14 digits, and is most likely a round number.
        return np.unique([float(f"{offset:.12g}") for offset in offsets])

    def _trace(
        self, ends: tuple[float, float], finest: float, widest: float, noise: float
    ) -> Array:
        """Breaks that follow the estimate along a straight line, as a relative band's edges do.

        Returns each line's intercept, its slope, and the sign of the truths where it was seen.
        The metric need not be defined for truths that cannot occur, so it is given none.
        """
        low, high = max(ends[0], -11 * widest), min(ends[1], 11 * widest)
        low, high = low + 1e-9 * (high - low), high - 1e-9 * (high - low)
        sizes = np.geomspace(1.1e-3 * finest, 22 * widest, 30)
        errors = np.r_[sizes, -sizes]

        def breaks_at(estimate: float) -> Array:
            def against(truth: Array) -> Array:
                return np.minimum(self._evaluate(np.array([estimate]), truth), HUGE)

            truths = find_breaks(against, np.clip(estimate + errors, low, high), noise, most=6)
            return truths[np.abs(truths - estimate) > sizes[0]]

        lines = [np.empty((3, 0))]
        for start, end in np.clip([[0, widest], [0, -widest]], low, high):
            near, far = truths = start + (end - start) * np.array([0.37, 0.83])
            if near == far:  # no truth has this sign
                continue
            values = self._evaluate(truths[:, None] + errors, truths[:, None])
            if np.allclose(values[0], values[1], rtol=1e-6, atol=0):
                continue  # only the error counts, so `offsets` has every break
            first, second = breaks_at(near), breaks_at(far)
            if len(first) == len(second):
                slope = (second - first) / (far - near)
                lines.append(np.array([first - slope * near, slope, np.sign(first)]))
        return np.hstack(lines)
