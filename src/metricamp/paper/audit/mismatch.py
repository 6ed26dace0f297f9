"""What the other matrix, a wrong sparsity rate or a wrong noise level does to the estimate."""

from collections.abc import Sequence

import pandas as pd

from metricamp.paper._runs.record import Claim
from metricamp.paper.claims import at_least, each_and_pooled, equal, greater, paired, saving
from metricamp.paper.findings import at_full_scale
from metricamp.paper.systems import check_list
from metricamp.paper.trials import AUDIT_METRICS

ASSUMPTIONS = {"rate": "sparsity rate", "noise_variance": "noise variance"}
FULL_TRIALS = 40
#: Several times what the true model needs. Told too little noise, GAMP may never settle.
MAX_ITERATIONS = 60
_SHAPED = "The test statistic."


def matrix_claims(frame: pd.DataFrame) -> list[Claim]:
    """Claim that the signed matrix is the better one, by as much as state evolution says."""
    full_scale = at_full_scale(frame, FULL_TRIALS)
    errors = frame.pivot(index="trial", columns=["m", "matrix"], values="error:absolute")
    return [
        greater(
            "sign_beats_zero_one",
            "At the same SNR, the ±1 matrix gives less absolute error than the 0/1 matrix.",
            [
                saving(f"M = {m}", errors[m, "sign"], errors[m, "zero_one"])
                for m in frame.m.unique()
            ],
            method="The mean share of the 0/1 matrix's error that is saved.",
            full_scale=full_scale,
            units="share of the 0/1 matrix's error saved",
            shaped=_SHAPED,
        ),
        equal(
            "both_matrices_follow_theory",
            "With either matrix, q − x has the variance that state evolution predicts.",
            [
                comparison
                for matrix, each in frame.groupby("matrix")
                for comparison in each_and_pooled(
                    each, each.noise_power / each.finite_mu, 1.0, label=f"{matrix}, "
                )
            ],
            method="The mean of (q − x)², divided by state evolution's μ, in which the mean of a "
            "0/1 matrix counts as one more precise measurement.",
            full_scale=full_scale,
            units="ratio of variances",
            shaped="The test statistic, and the correction for finite N.",
        ),
    ]


def checked_factors(factors: Sequence[float], rate: float) -> list[float]:
    """Return the factors in increasing order, with 1 among them."""
    found = sorted({*check_list("factors", factors), 1.0})
    if len(found) == 1:
        raise ValueError("factors must hold a number other than 1")
    if found[-1] * rate >= 1:
        raise ValueError(f"factors must keep the assumed rate below 1, unlike {found[-1]} × {rate}")
    return found


def belief_claims(frame: pd.DataFrame) -> list[Claim]:
    """Claim that the true model predicts its own error, and that no wrong one does better."""
    full_scale = at_full_scale(frame, FULL_TRIALS)
    true = frame[frame.factor == 1].drop_duplicates("trial")
    promise = equal(
        "true_model_keeps_its_promise",
        "With the true rate and noise, the posterior risk equals the actual error.",
        [
            paired(f"{name} error", true[f"error:{name}"], true[f"promised:{name}"], unit)
            for name, unit in {"absolute": 0.0, "support": 1.0}.items()
        ],
        method="Total error against total posterior risk, on the same instance.",
        full_scale=full_scale,
        units="total error",
        shaped=_SHAPED,
    )
    claims = [promise]
    for assumption, words in ASSUMPTIONS.items():
        errors = frame[frame.assumption == assumption].pivot(index="trial", columns="factor")
        savings = [
            saving(f"{name} error, factor {factor:g}", by_factor[1.0], by_factor[factor])
            for name in AUDIT_METRICS
            for by_factor in [errors[f"error:{name}"]]
            for factor in by_factor.columns.drop(1.0)
        ]
        claim = at_least(
            f"true_{assumption}_is_best",
            f"No wrong {words} gives less error than the true one.",
            savings,
            method="The mean share of the error that the true value saves on the same instance.",
            full_scale=full_scale,
            units="share of the wrong model's error saved",
            shaped=_SHAPED,
        )
        claims.append(claim)
    return claims
