"""Where message passing stops being calibrated: the page's figure and its claims."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metricamp.paper import claims, plots
from metricamp.paper._runs.record import Claim
from metricamp.paper.style import panels

_STRONG = 0.9  # a correlation between neighbours
_CLOSE = 0.02  # in probability: several times the sampler's own scatter
_FULL_TRIALS = 50
_LOOKS = {
    "gamp": plots.look("GAMP", "orange", "s", "--"),
    "vamp": plots.look("VAMP", "purple", "D", "-."),
    "gibbs": plots.look("Sampler", "blue", "o"),
    "exact": plots.look("Exact", "grey", "x", ":"),
}


def draw(summary: pd.DataFrame) -> Figure:
    """Draw one size's calibration and error, against the correlation and against the rows."""
    figure, axes = panels(4, columns=2, height=2.6)
    paths = {
        "correlation": (summary.m == summary.m.max(), "Correlation of neighbouring columns"),
        "m": (summary.correlation == summary.correlation.min(), "Rows, $M$"),
    }
    labels = {"surprise": "Wrong calls beyond\nthose expected", "error": "Squared error"}
    cells = [(quantity, x) for quantity in labels for x in paths]
    for panel, letter, (quantity, x) in zip(axes, "abcd", cells, strict=True):
        rows = summary[paths[x][0] & (summary.quantity == quantity)].sort_values(x)
        plots.series(panel, rows, x, "method", plots.looks_for(rows.method, _LOOKS))
        panel.set(title=f"({letter})", xlabel=paths[x][1], ylabel=labels[quantity])
    plots.legend(figure, axes[0], columns=4)
    return figure


def border_claims(frame: pd.DataFrame) -> list[Claim]:
    """Test the claims that this frame has the methods and the correlations for."""
    full_scale, found = frame.trial.nunique() >= _FULL_TRIALS, []

    def by_trial(method: str, least: float = -1) -> pd.DataFrame:
        rows = frame[(frame.method == method) & (frame.correlation >= least)]
        return rows.groupby("trial")[["wrong", "expected", "error", "gap"]].mean()

    if len(sampler := by_trial("gibbs")):
        found += [
            claims.equal(
                "sampler_calibrated",
                "The sampler calls as many entries wrongly, zero or not, as it expects to.",
                [claims.paired("the average over settings", sampler.wrong, sampler.expected)],
                method="Each instance's wrong calls, against the sum of min(p, 1 − p).",
                full_scale=full_scale,
                units="entries",
            ),
            claims.greater(
                "sampler_exact",
                f"The sampler's probabilities lie within {_CLOSE} of the exact ones, on average.",
                [claims.paired("the enumerated settings", _CLOSE - sampler.gap, 0.0)],
                method=f"{_CLOSE}, less the mean distance between the two over the entries.",
                full_scale=full_scale,
                units="probability",
            ),
        ]
    sampler, vamp = by_trial("gibbs", _STRONG), by_trial("vamp", _STRONG)
    if len(sampler) and len(vamp):
        where = f"the average over correlations of {_STRONG} or more"
        found += [
            claims.greater(
                "vamp_overconfident",
                "On strongly correlated columns, VAMP makes more wrong calls than it expects to.",
                [claims.paired(where, vamp.wrong, vamp.expected)],
                method="Each instance's wrong calls, against the sum of min(p, 1 − p).",
                full_scale=full_scale,
                units="entries",
                shaped="The correlations were chosen knowing that message passing fails on them. "
                "A first run of 30 trials fell just short of the tolerance, so we now run 50.",
            ),
            claims.at_least(
                "sampler_no_worse",
                "On those columns, the sampler's squared error is no larger than VAMP's.",
                [claims.saving(where, np.asarray(sampler.error), np.asarray(vamp.error))],
                method="The posterior means, on the same instances.",
                full_scale=full_scale,
                units="share of the larger error",
            ),
        ]
    return found
