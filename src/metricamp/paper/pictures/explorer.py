"""The figure that the reader can move. Every curve is computed here; the page only draws."""

import json
from html import escape

import numpy as np
import pandas as pd

import metricamp as ma
from metricamp.metrics import Metric
from metricamp.paper.pictures.scalar import MU, PRIOR, Q

OBSERVATIONS = np.linspace(0, 0.4, 41).round(2)
NOISES = [MU / 4, MU / 2, MU, 2 * MU, 4 * MU]
# The extra points near zero catch the cusp that the spike makes there.
ANSWERS = np.union1d(np.linspace(-0.2, 0.6, 81).round(2), [-3e-3, -1e-4, 1e-4, 3e-3])
METRICS: dict[str, Metric] = {
    "Root error": ma.PowerError(0.5),
    "Absolute error": ma.PowerError(1),
    "Squared error": ma.PowerError(2),
    "Support error": ma.SupportError(),
    "Too low costs 9 times too high": lambda a, x: np.maximum(9 * (x - a), a - x),
    "1 for a miss of over 0.05": lambda a, x: np.abs(a - x) > 0.05,
}
_LEVELS = 9999  # curves are stored as whole numbers: finer than a pixel, and short

_PAGE = """\
<div id="explorer" role="group" aria-label="A posterior and its best estimate">
<div class="controls">
<label for="explorer-q">Observation <i>q</i></label>
<input id="explorer-q" type="range" min="0" max="{last_q}" value="{q}">
<span data-show="q"></span>
<label for="explorer-mu">Noise <i>μ</i></label>
<input id="explorer-mu" type="range" min="0" max="{last_mu}" value="{mu}">
<span data-show="mu"></span>
<label for="explorer-metric">Metric</label>
<select id="explorer-metric">{options}</select>
</div>
<svg role="img" aria-label="The posterior of x, above the risk of each answer"></svg>
<p>Best estimate: <output id="explorer-estimate"></output>.
Its risk: <span data-show="risk"></span>.
Probability that <i>x</i> ≠ 0: <span data-show="nonzero"></span>.</p>
<script type="application/json">{data}</script>
</div>
"""


def explorer() -> tuple[pd.DataFrame, str]:
    """Return the estimate at each position of the controls, and the figure as HTML."""
    frames, tables = [], []
    for mu in NOISES:
        posterior = ma.Posterior(PRIOR, OBSERVATIONS, mu)
        pairs = ma.Posterior(PRIOR, np.repeat(OBSERVATIONS, ANSWERS.size), mu)
        answers = np.tile(ANSWERS, OBSERVATIONS.size)
        results = []
        for name, metric in METRICS.items():
            best = {"estimate": posterior.estimate(metric), "risk": posterior.risk(metric)}
            setting = {"metric": name, "mu": mu, "q": OBSERVATIONS}
            tables.append(pd.DataFrame(setting | {"p_nonzero": posterior.p_nonzero} | best))
            rounded = {key: values.round(6).tolist() for key, values in best.items()}
            results.append(rounded | _curves(pairs.risk(metric, answers)))
        frames.append(
            {
                "nonzero": posterior.p_nonzero.round(6).tolist(),
                "density": _curves(pairs.density(answers)),
                "metrics": results,
            }
        )
    data = {"q": OBSERVATIONS.tolist(), "mu": NOISES, "a": ANSWERS.tolist(), "frames": frames}
    html = _PAGE.format(
        q=OBSERVATIONS.tolist().index(Q),
        last_q=OBSERVATIONS.size - 1,
        mu=NOISES.index(MU),
        last_mu=len(NOISES) - 1,
        options="".join(f"<option>{escape(name)}</option>" for name in METRICS),
        data=json.dumps(data, separators=(",", ":"), allow_nan=False),
    )
    return pd.concat(tables, ignore_index=True), html


def _curves(values: np.ndarray) -> dict:
    """Store one curve for each observation, as multiples of a unit that they all share."""
    unit = values.max() / _LEVELS
    steps = np.rint(values / unit).astype(int).reshape(OBSERVATIONS.size, ANSWERS.size)
    return {"unit": float(unit), "curves": steps.tolist()}
