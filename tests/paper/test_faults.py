"""Every claim holds in its notebook, and fails there once a plausible fault is planted.

A fault is an edit to the notebook's text. The problems are small, but are judged as strictly as the
paper's scale is, unless a fault is gross enough to fail even where a claim may be inconclusive.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import metricamp as ma
from metricamp.paper import findings
from metricamp.paper.audit import every_metric, finite_size, hard_region, lasso, mismatch
from metricamp.paper.examples import _mri, _photograph
from metricamp.paper.trials import POWERS

ESTIMATE, FIT = "fit.posterior.estimate(metric)", "describe(fit, x, y,"
THE_MEAN = {ESTIMATE: "fit.posterior.mean"}
NO_DENOISER = {ESTIMATE: "fit.posterior.q"}
REPORTS_A_WRONG_MU = {FIT: "describe(wrong_mu(fit), x, y,"}
HEAVY_TAILS = {FIT: "describe(heavy_tails(fit), x, y,"}
USES_A_WRONG_MU = {ESTIMATE: "wrong_mu(fit).posterior.estimate(metric)"}


def wrong_mu(fit):
    prior, q, mu = fit.posterior.prior, fit.posterior.q, fit.posterior.mu
    return replace(fit, posterior=ma.Posterior(prior, q, 4 * mu))


def heavy_tails(fit):
    prior, q, mu = fit.posterior.prior, fit.posterior.q, fit.posterior.mu
    noise = np.random.default_rng(q.view(np.uint64)[0]).laplace(size=len(q)) * np.sqrt(mu)
    return replace(fit, posterior=ma.Posterior(prior, q + noise, 3 * mu))


def once(solver, y_at=1):
    """Most faults leave the solves as they were, and so need not repeat them."""
    answers = {}

    def remembered(*arguments, **options):
        y, *more = arguments[y_at:]
        key = (y.tobytes(), repr((more, options)))
        if key not in answers:
            answers[key] = solver(*arguments, **options)
        return answers[key]

    return remembered


@pytest.fixture
def plant(run_notebook, monkeypatch):
    """Check that all of a notebook's claims hold, and that each fails for one of the faults."""
    for module, name in [(ma, "gamp"), (ma, "cosamp")]:
        monkeypatch.setattr(module, name, once(getattr(module, name)))
    monkeypatch.setattr(ma.Posterior, "estimate", cache(ma.Posterior.estimate))
    monkeypatch.setattr(mismatch, "MAX_ITERATIONS", 20)
    monkeypatch.setattr(ma, "limit", cache(ma.limit))

    def check(name, faults, skip=(), strict=True, **parameters):
        for module in (findings, every_metric, finite_size, hard_region, mismatch):
            monkeypatch.setattr(module, "at_full_scale", lambda *_, **__: strict)
        parameters |= {"wrong_mu": wrong_mu, "heavy_tails": heavy_tails}
        skip = ["page.figure(", "(gains", *skip]
        honest = run_notebook(name, skip=skip, **parameters)
        assert not [id for id, verdict in honest.verdicts.items() if verdict == "fails"]
        for claim in honest.record.claims.values():
            assert claim["units"]
            assert claim["catches"] or claim["verdict"] == "inconclusive"
        assert set().union(*(caught for _, caught in faults)) == honest.verdicts.keys()
        failures = []
        for edits, caught in faults:
            verdicts = run_notebook(name, edits, skip, **parameters).verdicts
            failures.append({id for id, verdict in verdicts.items() if verdict == "fails"})
            assert failures[-1] >= set(caught), edits
        return honest, failures

    return check


@pytest.mark.parametrize(
    ("name", "system", "ratio"), [("figure3", "gaussian", 0.2), ("figure4", "weibull", 0.3)]
)
def test_figures_3_and_4(plant, name, system, ratio):
    beats = {r: [f"{system}_{d}_beats_{r}" for d in POWERS] for r in ("mean", "cosamp")}
    variances = [f"{system}_noise_variance", f"{system}_fixed_point"]
    # Two faults to a run, since each reaches claims that the other does not.
    faults = [
        (HEAVY_TAILS | THE_MEAN, [f"{system}_noise_shape", *beats["mean"]]),
        (REPORTS_A_WRONG_MU | NO_DENOISER, [*variances, *beats["mean"], *beats["cosamp"]]),
    ]
    _, failures = plant(name, faults, n=2000, ratios=[ratio], trials=24)
    assert f"{system}_noise_variance" not in failures[0]


def test_figure_5(plant):
    names = ("absolute", "support", "weighted")
    at_gamp, at_theory = ([f"limit_{d}_at_{mu}" for d in names] for mu in ("gamp", "theory"))

    def wrong_beta(support, weighted):
        told = f"ma.WeightedSupportError({support} if name == 'support' else {weighted})"
        return {ESTIMATE: f"fit.posterior.estimate(metric if name == 'absolute' else {told})"}

    faults = [
        (THE_MEAN, at_gamp + at_theory),
        (USES_A_WRONG_MU, at_gamp + at_theory),
        (REPORTS_A_WRONG_MU | wrong_beta(0.52, 0.32), [*at_gamp, "threshold_is_the_cost"]),
        (wrong_beta(0.8, 0.7), ["threshold_support_is_best", "threshold_weighted_is_best"]),
    ]
    plant("figure5", faults, n=4000, ratios=[0.5], rate=0.15, noise_variance=0.01, trials=24)


def test_figure_6(plant):
    on_the_curve = ["roc_false_positives", "roc_misses"]
    first_rows = {"ma.gamp(phi, y,": "ma.gamp(phi.toarray()[:200], y[:200],"}
    faults = [
        (THE_MEAN, on_the_curve),
        (REPORTS_A_WRONG_MU, on_the_curve),
        ({ESTIMATE: "fit.posterior.estimate(ma.WeightedSupportError(1 - beta))"}, on_the_curve),
        (first_rows, ["roc_rises"]),
    ]
    parameters = {"rate": 0.1, "noise_variance": 0.003, "betas": [0.1, 0.3]}
    plant("figure6", faults, n=1000, ratios=[0.2, 0.7], trials=20, **parameters)


def test_the_hard_region(plant):
    # Too little noise and too few measurements put both systems in a hard region.
    quiet = {
        "(n, ratios, rate, noise_variance,": "(n, [0.06], rate, 1e-7,",
        "ratios, rate, poisson_scale)": "[0.03], rate, 1e6)",
        "weibull.prior": "ma.DiscretePrior([0, 1], [1 - rate, rate])",
    }
    sees_the_truth = {ESTIMATE: "x + 1e-9 * (x != 0)"}
    faults = [
        (quiet, ["outside_hard_region", "weibull_single_fixed_point"]),
        (sees_the_truth, ["hard_region_absolute_gap", "hard_region_support_gap"]),
    ]
    plant("hard_region", faults, strict=False, n=1000, ratios=[0.5], trials=6, grid_points=8)


def test_the_exact_answer(plant):
    faults = [({"exact.estimate(metric)": "exact.mean"}, ["exact_beats_gamp"])]
    small = {"exact_n": 6, "exact_m": 4, "exact_rate": 0.3, "trials": 16}
    honest, _ = plant("exact_answer", faults, skip=["growth"], strict=False, **small)
    assert (honest.space.exact.filter(like="excess:") > -1e-4).all(axis=None)


def test_the_growth_towards_the_limit(plant):
    faults = [({ESTIMATE: "0 * x"}, ["gap_shrinks", "gap_closes"])]
    two_sizes = ["exact = run_trials", "exact_claim"]
    large = finite_size.GaussianSystem(4000, 2000, 0.1, "zero_one", 3e-3)
    with pytest.MonkeyPatch.context() as patch:
        ends = finite_size.growing_systems(large)[::3]
        patch.setattr(finite_size, "growing_systems", lambda _: ends)
        plant(
            "exact_answer",
            faults,
            skip=two_sizes,
            large=large,
            rate=0.1,
            noise_variance=3e-3,
            trials=30,
        )


def test_every_metric(plant, monkeypatch):
    monkeypatch.setattr(lasso, "lasso_path", once(lasso.lasso_path))
    backwards = "(lambda a, x: metric(x, a))"
    faults = [
        (THE_MEAN, ["own_column", "beats_lasso", "beats_refitted_lasso"]),
        (
            {".estimate(metric)": f".estimate({backwards} if name == 'shortfall' else metric)"},
            ["own_metric_limit"],
        ),
    ]
    small = {"n": 600, "ratio": 0.5, "rate": 0.1, "noise_variance": 1e-3, "trials": 14}
    honest, _ = plant("every_metric", faults, skip=["multiples.loc"], strict=False, **small)
    levels = honest.space.rows.query("method == 'Lasso'").set_index("metric")["level"]
    assert every_metric.count_at_edge(levels[["absolute", "support"]].to_dict()) == 0


def test_the_two_matrices(plant):
    # The solver is handed the other matrix's instance, as if the flag had been read backwards.
    swapped = {
        "    fit = ma.gamp(phi, y, prior, channel)\n    row = describe(": """
    other = ma.BernoulliMatrix(m, n, rng=rng, signed=matrix != "sign")
    fit = ma.gamp(other, channel.sample(other @ x, rng=rng), prior, channel)
    row = describe("""
    }
    faults = [(swapped, ["sign_beats_zero_one", "both_matrices_follow_theory"])]
    plant("mismatch", faults, ["belief"], n=2000, ratios=[0.5], rate=0.1, trials=16, factors=[3])


def test_wrong_beliefs(plant):
    told, dense = "*model(*told)", {"ratio": 0.5, "rate": 0.09, "noise_variance": 0.01}
    faults = [
        ({told: "*model(10 * told[0], told[1])"}, ["true_rate_is_best"]),
        (
            {told: "*model(told[0], 10 * told[1])"},
            ["true_noise_variance_is_best", "true_model_keeps_its_promise"],
        ),
    ]
    plant("mismatch", faults, skip=["matrices"], n=600, factors=[0.1], trials=14, **dense)


def test_the_mri_slice(plant, monkeypatch):
    monkeypatch.setattr(ma, "recover", once(ma.recover))
    monkeypatch.setattr(_mri, "rivals", once(_mri.rivals, y_at=0))
    faults = [
        ({"synthesise(fit.posterior.mean)": "synthesise(fit.posterior.q)"}, ["mri_rival"]),
        ({'"recover": ours}': '"recover": (ours + image) / 2}'}, ["mri_shifts"]),
        ({"real.quantile(0.05)": "real.quantile(0.3)"}, ["mri_cover"]),
    ]
    plant("mri", faults)


def test_the_photograph(plant, monkeypatch):
    monkeypatch.setattr(ma, "recover", once(ma.recover))
    monkeypatch.setattr(_photograph, "tuned_l1", once(_photograph.tuned_l1))
    wrong_basis = {"basis.pixels(estimates[": "Wavelets(side, 'haar').pixels(estimates["}
    faults = [
        (wrong_basis, ["photograph_gain", "photograph_rival"]),
        ({"photo.total_variation(phi, y)": "phi.T @ y"}, ["photograph_total_variation"]),
    ]
    plant("photograph", faults)
