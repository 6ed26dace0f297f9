"""The statistics behind the claims. That each claim can fail is tested in test_faults.py."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import metricamp as ma
from metricamp.paper import findings, hard_region, trials
from metricamp.paper._runs.context import Context
from metricamp.paper.audit import every_metric
from metricamp.paper.summary import how_often, widen
from metricamp.paper.systems import GaussianSystem, gaussian_systems

SYSTEMS = gaussian_systems(2000, [0.2, 0.4], 0.03, 3e-4, "zero_one")
BETAS = [0.03, 0.3]


@pytest.fixture(scope="module", autouse=True)
def in_this_process(tmp_path_factory):
    context = Context(store=str(tmp_path_factory.mktemp("store")), jobs=1)
    with pytest.MonkeyPatch.context() as patch:
        for name, value in context.environment().items():
            patch.setenv(name, value)
        yield


@pytest.fixture(scope="module")
def honest():
    return trials.simulate_gaussian(SYSTEMS, trials=10, seed=0, betas=BETAS)


def verdicts(claims):
    return {claim.id: claim.verdict for claim in claims}


def failed(claims):
    return {claim.id for claim in claims if claim.verdict == "fails"}


def test_a_tie_is_inconclusive_below_full_scale_and_fails_at_it(honest, monkeypatch):
    tied = honest.assign(**{f"optimal:{name}": honest[f"mean:{name}"] for name in trials.POWERS})
    below = verdicts(findings.beats_rivals(tied, SYSTEMS))
    assert below["gaussian_absolute_beats_mean"] == "inconclusive"
    monkeypatch.setattr(findings, "PAPER_TRIALS", 10)
    claims = findings.beats_rivals(tied.assign(n=10_000), SYSTEMS)
    assert failed(claims) >= {f"gaussian_{metric}_beats_mean" for metric in trials.POWERS}


@pytest.mark.parametrize("better", ["cosamp", "cosamp_centred"])
def test_the_claim_is_against_the_better_cosamp(honest, better):
    ours = honest["optimal:absolute"]
    frame = honest.assign(**{"cosamp:absolute": 4 * ours, "cosamp_centred:absolute": 4 * ours})
    claims = findings.beats_rivals(frame.assign(**{f"{better}:absolute": ours / 2}), SYSTEMS)
    assert failed(claims) == {"gaussian_absolute_beats_cosamp"}


def test_the_plain_ratio_stands_beside_the_corrected_one(honest):
    claim = findings.decoupling(honest, SYSTEMS)[-1]
    plain = np.mean([honest.mu[honest.m == s.m].mean() / s.predicted_mu() for s in SYSTEMS])
    assert f"{plain:.4f}" in claim.statement
    assert plain < claim.measured
    assert claim.shaped


def test_one_disaster_that_reverses_the_means_is_not_forgiven(honest, monkeypatch):
    monkeypatch.setattr(findings, "at_full_scale", lambda *_: True)
    frame = honest.copy()
    frame.loc[0, "optimal:power_0.5"] = 1e9
    assert "gaussian_power_0.5_beats_mean" in failed(findings.beats_rivals(frame, SYSTEMS))


def test_curves_in_the_wrong_order_fail(honest):
    assert failed(findings.roc_order(honest.assign(mu=honest.mu.to_numpy()[::-1]), SYSTEMS))
    assert findings.roc_order(honest[honest.m == 800], SYSTEMS) == []


def test_the_matched_limit_is_corollary_2_at_the_trials_own_sparsity(honest):
    row = findings.with_limits(honest.head(1).assign(nonzeros=120), SYSTEMS).iloc[0]
    mu = row.early_mu
    tau = 2 * mu * (1 + mu) * np.log(0.97 / 0.03 * np.sqrt(1 / mu + 1))
    false_positives = (2000 - 120) * special.erfc(np.sqrt(tau / (2 * mu)))
    misses = 120 * special.erf(np.sqrt(tau / (2 * (1 + mu))))
    assert row["matched:support"] == pytest.approx(false_positives + misses, rel=2e-3)


def test_the_roc_is_read_at_the_right_place():
    levels, mu = np.array(findings.ROC_LEVELS), 0.01
    closed_form = special.erfc(special.erfcinv(levels) * np.sqrt(mu / (1 + mu)))
    found = findings.true_positive_rate(SYSTEMS[0].prior, mu, levels)
    np.testing.assert_allclose(found, closed_form, atol=1e-5)


def test_operating_points_pool_the_counts(honest):
    points = findings.operating_points(honest, BETAS).set_index(["m", "beta", "rate"])["mean"]
    each = honest[honest.m == 800]
    false_positive = each["false_positives:0.3"].sum() / (2000 - each.nonzeros).sum()
    assert points[800, 0.3, "false_positive"] == pytest.approx(false_positive)
    missed = each["misses:0.3"].sum() / each.nonzeros.sum()
    assert points[800, 0.3, "true_positive"] == pytest.approx(1 - missed)


def test_the_hard_region():
    hard = GaussianSystem(4000, 240, 0.03, "sign", 1e-7)
    line = hard_region.phase_diagram(hard, [30], [0.06, 0.07, 0.085])
    assert line.hard.tolist() == [False, True, False]
    assert line.optimal_mse[1] == pytest.approx(5.083e-5, rel=1e-3)
    assert hard_region.crossing(hard, line)[0].m == 280
    frame = hard_region.simulate([hard], trials=12, seed=0)
    assert set(verdicts(hard_region.gap_claims(frame, hard)).values()) == {"holds"}


def test_other_thresholds_are_counted_as_by_hand():
    x = np.r_[np.zeros(9), 1.0, 1.0]
    q = np.r_[np.linspace(0, 0.8, 9), 0.3, 2.0]
    posterior = ma.Posterior(ma.SparseGaussian(rate=0.2, scale=1.0), q, 0.05)
    found = trials.thresholds(posterior, x)
    for index, cut in enumerate(trials.CUTS):
        declared = posterior.estimate(ma.WeightedSupportError(cut)) != 0
        assert found["false_positives_at_cuts"][index] == declared[:9].sum()
        assert found["misses_at_cuts"][index] == 2 - declared[9:].sum()
    assert found["found_at_levels"].tolist() == [0.5] * 4


def test_rows_are_gathered_by_instance_and_tuned_by_level():
    rows = pd.DataFrame(
        [
            (0, "ours", None, 1.0, True),
            (1, "ours", None, 2.0, False),
            (0, "Lasso", 3.0, 4.0, None),
            (1, "Lasso", 3.0, 9.0, None),
            (0, "Lasso", 2.0, 5.0, None),
            (1, "Lasso", 2.0, 6.0, None),
        ],
        columns=["trial", "method", "level", "error", "converged"],
    ).assign(m=7, metric="d")
    frame = widen(every_metric.tuned(rows))
    assert frame[["ours:d", "Lasso:d"]].to_numpy().tolist() == [[1, 5], [2, 6]]
    assert how_often(frame) == "1 of the 2 trials"
    assert how_often(frame.head(1).assign(converged=True)).startswith("none")
