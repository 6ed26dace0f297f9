"""Score every estimator under every metric, on the same instances."""

from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import metricamp as ma
from metricamp.metrics import Metric
from metricamp.paper._runs.record import Claim
from metricamp.paper.audit.lasso import LEVELS
from metricamp.paper.claims import at_least, equal, greater, paired, saving
from metricamp.paper.findings import at_full_scale
from metricamp.paper.summary import interval
from metricamp.paper.systems import GaussianSystem

FULL_TRIALS = 30


def tuned(rows: pd.DataFrame) -> pd.DataFrame:
    """Keep, for each method and metric, the rows of the ``level`` with the least mean error.

    That level is chosen on these very instances, which flatters the method.
    """
    pairs = [rows.method, rows.metric]
    means = rows.groupby([*pairs, "level"]).error.transform("mean")
    at_best = rows.level.where(means == means.groupby(pairs).transform("min"))
    return rows[rows.level.isna() | (rows.level == at_best.groupby(pairs).transform("max"))]


def _scored(errors: pd.DataFrame, metrics: Iterable[str]) -> list[tuple[str, str]]:
    """Return each estimator and metric of the columns ``"estimator:metric"``."""
    estimators = dict.fromkeys(column.partition(":")[0] for column in errors)
    return [pair for pair in product(estimators, metrics) if ":".join(pair) in errors]


def count_at_edge(levels: Mapping[Any, float]) -> int:
    """Count the metrics for which a wider range of penalties might have served the Lasso better."""
    return sum(level in (LEVELS[0], LEVELS[-1]) for level in levels.values())


def relative_errors(errors: pd.DataFrame, metrics: Iterable[str]) -> pd.DataFrame:
    """Summarise the errors, with each mean's ratio to that of the metric's own estimator.

    ``margin`` is the half-width of the ratio's 95% interval, from the paired trials.
    """
    rows = []
    for estimator, name in _scored(errors, metrics):
        error, own = errors[f"{estimator}:{name}"], errors[f"{name}:{name}"]
        scale = own.mean() or np.nan
        ratio = error.mean() / scale
        margin = interval((error - ratio * own) / scale)["high"]
        labels = {"estimator": estimator, "metric": name}
        rows.append(labels | interval(error) | {"ratio": ratio, "margin": abs(margin)})
    return pd.DataFrame(rows)


def claims(
    errors: pd.DataFrame, system: GaussianSystem, metrics: Mapping[str, Metric], own: str
) -> list[Claim]:
    """Claim that each estimator wins under its own metric, and that `own` reaches its limit."""
    full_scale = at_full_scale(errors, FULL_TRIALS)
    savings = {
        (rival, name): saving(
            f"{name} error, against the {rival} row",
            errors[f"{name}:{name}"],
            errors[f"{rival}:{name}"],
        )
        for rival, name in _scored(errors, metrics)
        if rival != name
    }
    words = {
        "method": "The mean share of the rival's error that is saved on the same instance.",
        "units": "share of the rival's error saved",
    }
    lassos = {"Lasso": "a Lasso", "refitted Lasso": "a Lasso refitted on its support and"}
    limit = system.n * ma.limit(system.prior, system.predicted_mu(), metrics[own])
    return [
        at_least(
            "own_column",
            "Under each metric, no other estimator beats the one built for it.",
            list(savings.values()),
            full_scale=full_scale,
            **words,
        ),
        *(
            greater(
                f"beats_{lasso.lower().replace(' ', '_')}",
                f"Under each metric, its own estimator beats {rival} tuned for that metric.",
                [savings[lasso, name] for name in metrics],
                full_scale=full_scale,
                **words,
            )
            for lasso, rival in lassos.items()
            if (lasso, own) in savings
        ),
        equal(
            "own_metric_limit",
            "The estimator for a metric written in the notebook reaches that metric's limit.",
            [paired(f"{own} error", errors[f"{own}:{own}"], limit)],
            method="Total error against the general limit at state evolution's μ.",
            full_scale=full_scale,
            units="total error",
        ),
    ]
