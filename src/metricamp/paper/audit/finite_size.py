"""How far GAMP is from the exact Bayes estimate at a small N, and from the limit as N grows."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from metricamp._common import checks
from metricamp.paper._runs.record import Claim
from metricamp.paper.audit.exact import LARGEST_SIZE
from metricamp.paper.claims import equal, greater, paired, share_saved
from metricamp.paper.findings import ERROR_NAMES, at_full_scale
from metricamp.paper.systems import GaussianSystem, check_fraction
from metricamp.paper.trials import AUDIT_METRICS

EXPONENTS = {"power_0.5": 0.5, "absolute": 1.0, "power_1.5": 1.5}
EXACT_METRICS = [*EXPONENTS, "support"]
FULL_TRIALS = 300
_TIE = 1e-3  # well above the error of either minimiser


def small_system(n: int, m: int, rate: float, like: GaussianSystem) -> GaussianSystem:
    """Return a system that can be enumerated, with the matrix and the SNR of a large one."""
    checks.count("exact_n", n)
    checks.count("exact_m", m)
    check_fraction("exact_rate", rate)
    if n > LARGEST_SIZE:
        raise ValueError(f"exact_n must be at most {LARGEST_SIZE}, since the work is 2**{n}")
    return GaussianSystem(n, m, rate, like.matrix, like.noise_variance * rate / like.rate)


def growing_systems(largest: GaussianSystem) -> list[GaussianSystem]:
    """Return a system at 1/64, 1/16, 1/4 and all of its size, leaving out any under 16 rows."""
    smaller = [
        replace(largest, n=round(largest.n / divisor), m=round(largest.m / divisor))
        for divisor in (64, 16, 4)
        if min(largest.m, largest.n) >= 16 * divisor
    ]
    return [*smaller, largest]


def with_excess(frame: pd.DataFrame, metrics: Iterable[str]) -> pd.DataFrame:
    """Add how far GAMP's risk exceeds the exact estimate's, as a share of the latter's mean."""
    for name in metrics:
        excess = frame[f"gamp:{name}"] - frame[f"exact:{name}"]
        frame = frame.assign(**{f"excess:{name}": excess / frame[f"exact:{name}"].mean()})
    return frame


def exact_claim(frame: pd.DataFrame) -> Claim:
    """Claim that GAMP's estimates are not the Bayes estimates at this size.

    A few instances hold most of the excess risk, so its mean is too unsteady to test. Count wins.
    """
    comparisons = []
    for name in EXACT_METRICS:
        share = share_saved(frame[f"exact:{name}"], frame[f"gamp:{name}"])
        wins = np.sign(share) * (np.abs(share) >= _TIE)
        comparisons.append(paired(f"{ERROR_NAMES[name]} error", wins, 0.0))
    return greater(
        "exact_beats_gamp",
        f"At N = {frame.n.iloc[0]}, the exact Bayes estimate beats GAMP's under every metric.",
        comparisons,
        method="The share of instances in which it has less risk under the exact posterior, less "
        f"the share in which it has more. Risks within {_TIE:.1%} of each other are a tie.",
        full_scale=at_full_scale(frame, FULL_TRIALS, n=1),
        units="share of instances won, less those lost",
        shaped="The test statistic.",
    )


def with_gaps(frame: pd.DataFrame, metrics: Iterable[str]) -> pd.DataFrame:
    """Add the error's ratio to the limit, and the gap between them."""
    for name in metrics:
        error, limit = frame[f"error:{name}"], frame[f"limit:{name}"]
        # Bounded by 1, so that a small instance on which GAMP fails counts but does not dominate.
        gap = (error - limit).abs() / np.maximum(error, limit)
        frame = frame.assign(**{f"ratio:{name}": error / limit, f"gap:{name}": gap})
    return frame


def growth_claims(frame: pd.DataFrame) -> list[Claim]:
    """Claim that the gap to the limit shrinks with N, and that none is left in the mean."""
    sizes = {n: each.set_index("trial") for n, each in frame.groupby("n")}
    largest, full_scale = sizes[max(sizes)], at_full_scale(frame, FULL_TRIALS)
    closed = equal(
        "gap_closes",
        f"At N = {max(sizes):,}, the mean error equals the limit.",
        [
            paired(f"{name} error", largest[f"error:{name}"], largest[f"limit:{name}"], unit)
            for name, unit in {"absolute": 0.0, "support": 1.0}.items()
        ],
        method="Total error against the limit at state evolution's μ.",
        full_scale=full_scale,
        units="total error",
    )
    steps = [
        paired(f"{name} error, N from {low} to {high}", gaps, 0.0)
        for name in AUDIT_METRICS
        for low, high in pairwise(sizes)
        for gaps in [sizes[low][f"gap:{name}"] - sizes[high][f"gap:{name}"]]
    ]
    if not steps:
        return [closed]
    shrinks = greater(
        "gap_shrinks",
        "The gap between one instance's error and the limit shrinks each time N grows fourfold.",
        steps,
        method="The fall in the mean of |error − limit| / max(error, limit).",
        full_scale=full_scale,
        units="share of the error",
        shaped="The test statistic.",
    )
    return [shrinks, closed]
