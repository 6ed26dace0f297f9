import math
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from metricamp.paper import claims
from metricamp.paper.claims import at_least, each_and_pooled, equal, greater, paired, saving
from metricamp.paper.summary import percent_range, summarise


def judge(kind, *comparisons, full_scale=True):
    return kind("id", "statement", comparisons, method="Method.", full_scale=full_scale)


def sample(mean, error, expected=0.0, trials=40, where="here"):
    """A comparison whose mean and standard error are exactly these."""
    z = stats.zscore(np.arange(trials), ddof=1)
    return paired(where, mean + error * np.sqrt(trials) * z, expected)


def test_tolerance_is_the_half_width_of_the_paired_t_interval():
    first, second = np.random.default_rng(0).normal(size=(2, 30))
    low, high = stats.ttest_rel(first, second).confidence_interval(1 - claims.FALSE_ALARM)
    claim = judge(equal, paired("here", first, second))
    assert claim.tolerance == pytest.approx((high - low) / 2)
    assert (claim.measured, claim.expected) == pytest.approx((first.mean(), second.mean()))


@pytest.mark.parametrize("kind", [equal, at_least])
def test_true_claims_fail_at_the_stated_rate_however_many_comparisons(kind, monkeypatch):
    monkeypatch.setattr(claims, "FALSE_ALARM", 0.1)
    runs = np.random.default_rng(1).normal(size=(400, 4, 8))
    verdicts = [judge(kind, *(paired("", each, 0.0) for each in run)).verdict for run in runs]
    # Without the correction for four comparisons the rate would be 0.34.
    assert stats.binomtest(verdicts.count("fails"), len(runs), 0.1).pvalue > 1e-3


@pytest.mark.parametrize(
    ("kind", "comparison", "at_full_scale", "below"),
    [
        (equal, sample(1.01, 0.01, 1), "holds", "holds"),
        (equal, sample(1.10, 0.01, 1), "fails", "fails"),
        (equal, sample(0.90, 0.01, 1), "fails", "fails"),
        (equal, sample(1.10, 0.20, 1), "holds", "inconclusive"),
        (greater, sample(0.10, 0.01), "holds", "holds"),
        (greater, sample(0.02, 0.01), "fails", "inconclusive"),
        (greater, sample(0.0, 0.0), "fails", "inconclusive"),
        (greater, sample(-0.10, 0.01), "fails", "fails"),
        (at_least, sample(0.0, 0.0), "holds", "holds"),
        (at_least, sample(-0.02, 0.01), "holds", "holds"),
        (at_least, sample(-0.02, 0.10), "holds", "inconclusive"),
        (at_least, sample(-0.10, 0.01), "fails", "fails"),
    ],
)
def test_verdicts(kind, comparison, at_full_scale, below):
    assert judge(kind, comparison).verdict == at_full_scale
    assert judge(kind, comparison, full_scale=False).verdict == below


@pytest.mark.parametrize("kind", [equal, greater, at_least])
@pytest.mark.parametrize("bad", [sample(0.5, 0.01, 1, where="odd"), paired("odd", [np.nan] * 9, 1)])
def test_one_bad_comparison_fails_the_claim_and_is_shown(kind, bad):
    good = sample(1, 0.01, 1 if kind is equal else 0)
    claim = judge(kind, good, bad, good)
    assert claim.verdict == "fails"
    assert "Shown: odd" in claim.method


@pytest.mark.parametrize("kind", [equal, greater, at_least])
@pytest.mark.parametrize("trials", [1, 4])
def test_a_few_identical_trials_prove_nothing(kind, trials):
    claim = judge(kind, paired("here", [3.0] * trials, 1.0))
    assert (claim.verdict, claim.tolerance) == ("inconclusive", math.inf)


def test_seeing_no_rare_event_is_no_failure_but_seeing_no_common_one_is():
    assert judge(equal, paired("", np.zeros(40), 0.05, unit=1)).verdict == "holds"
    assert judge(equal, paired("", np.zeros(40), 5.0, unit=1)).verdict == "fails"


def test_a_rival_that_diverges_once_does_not_hide_the_saving():
    ours = np.random.default_rng(2).uniform(1, 2, 100)
    rival = 2 * ours
    rival[0] = 1e12
    assert judge(greater, paired("", rival, ours)).verdict == "fails"
    assert judge(greater, saving("", ours, rival)).verdict == "holds"


def test_share_saved():
    assert claims.share_saved([1, 4, 0, 0], [4, 1, 0, 2]).tolist() == [0.75, -0.75, 0, 1]


def test_pooling_finds_a_small_error_common_to_every_m():
    frame = pd.DataFrame([{"m": m, "trial": t} for m in range(6) for t in range(40)])
    noise = stats.zscore(np.random.default_rng(3).normal(size=(6, 40)), axis=1).ravel()
    pooled, *separate = each_and_pooled(frame, 10.7 + noise, 10.0)
    assert judge(equal, *separate).verdict == "holds"
    assert judge(equal, pooled, *separate).verdict == "fails"


def test_summary_has_the_t_interval():
    values = np.random.default_rng(4).normal(size=12)
    frame = pd.DataFrame({"m": [5] * 11 + [7], "mean:absolute": values})
    many, single = summarise(frame, "m", ["mean:absolute"], ["method", "metric"]).to_dict("records")
    low, high = stats.ttest_1samp(values[:11], 0).confidence_interval()
    labels = {"m": 5, "method": "mean", "metric": "absolute", "trials": 11}
    assert many == pytest.approx(labels | {"mean": values[:11].mean(), "low": low, "high": high})
    assert single["mean"] == values[11]
    assert np.isnan(single["low"])


def test_an_errors_interval_stays_above_zero_but_a_differences_does_not():
    frame = pd.DataFrame({"m": 5, "a": [1.0, 2.0, 1.5, 30.0]})
    error, difference = (summarise(frame, "m", ["a"], ["x"], signed=s) for s in (False, True))
    assert difference.low[0] < 0 < error.low[0] < error["mean"][0]
    assert error.high[0] == difference.high[0]


def test_percent_range():
    assert percent_range([0.031, 0.17, np.nan]) == "3.1% to 17%"
    assert percent_range([0.5]) == "50%"


@pytest.mark.parametrize(("kind", "mean"), [(equal, 1.0), (greater, 3.0), (at_least, 1.2)])
def test_a_claim_catches_the_error_that_it_names_and_no_smaller_one(kind, mean):
    others = sample(mean + (kind is not equal), 0.2, 1.0, where="elsewhere")
    claim = judge(kind, others, sample(mean, 0.1, 1.0))
    size = float(re.search(r"[\d.]+", claim.catches).group()) / (100 if kind is equal else 1)
    assert claim.catches.endswith("(here).")
    assert judge(kind, others, sample(mean - 0.95 * size, 0.1, 1.0)).verdict == "holds"
    assert judge(kind, others, sample(mean - 1.05 * size, 0.1, 1.0)).verdict == "fails"
