"""The chapters' pictures show what their captions say."""

import json
import re

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

import metricamp as ma
from metricamp.paper.pictures import diagrams, explorer, iteration, scalar

M, N = 1200, 4000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def runs():
    return iteration.solve_both_systems(np.random.default_rng(0), M, N, draws=4)


def test_only_with_the_onsager_term_is_mu_the_true_noise(rng):
    table = iteration.onsager(rng, M, N).table
    excess = table.noise / table.mu
    assert excess[table.onsager].between(0.6, 1.6).all()
    assert excess[~table.onsager].iloc[-1] > 10


def test_relaxed_bp_is_close_to_gamp(rng):
    assert iteration.relaxed(rng, [400], draws=3).table.gap.between(1e-9, 0.05).all()


def test_textbook_gamp_diverges_on_the_zero_one_matrix(rng):
    last = iteration.mean_removal(rng, M, N).table.groupby("solver").noise.last()
    assert last["textbook"] > 1e20
    assert last["mean removed"] < 0.01


def test_the_noise_in_q_is_gaussian(runs):
    table = iteration.quantiles(runs).table.query("abs(normal) < 2")
    assert (table.observed - table.normal).abs().max() < 0.5


def test_the_iteration_follows_state_evolution(runs):
    table = iteration.tracking(runs, M, N).table.query("system == 'Gaussian' and round <= 8")
    theory = table.source == "state evolution"
    simulated = table[~theory].groupby("round").noise.mean()
    assert simulated.to_numpy() == approx(table[theory].noise.to_numpy(), rel=0.35)


def test_the_papers_potential_has_one_minimum_and_the_hard_one_two():
    curves = iteration.tanaka().table.query("what == 'Potential'").groupby("m").potential
    minima = curves.agg(lambda curve: np.sum(np.diff(np.sign(np.diff(curve))) > 0))
    assert minima.to_dict() == {3000: 1, 700: 2}


def test_simulations_of_the_scalar_channel_meet_the_limits(rng):
    table = scalar.limits(rng, 50_000).table
    assert ((table.simulated - table.limit).abs() < 4.5 * table.standard_error).all()


def test_the_mean_is_best_under_squared_error_alone():
    assert scalar.excess_of_mean(ma.PowerError(2)) == approx(1, abs=1e-4)
    assert scalar.excess_of_mean(ma.PowerError(1)) > 1.1


def test_the_movable_figure_puts_each_estimate_at_the_bottom_of_its_curve():
    table, html = explorer.explorer()
    data = json.loads(re.search(r'json">(.*)</script>', html).group(1))
    results = [metric for frame in data["frames"] for metric in frame["metrics"]]
    assert np.ravel([each["estimate"] for each in results]) == approx(table.estimate, abs=1e-6)
    for each in results:
        curves = np.array(each["curves"]) * each["unit"]
        gap = curves.min(axis=1) - each["risk"]
        assert (gap > -each["unit"] - 1e-6).all()
        assert (gap < 0.02 * curves.max()).all()


def test_the_tanner_graph_has_a_node_for_each_row_and_column():
    (axes,) = diagrams.tanner_graph(3, 5).axes
    shapes = [type(patch).__name__ for patch in axes.patches]
    assert (shapes.count("Rectangle"), shapes.count("Circle")) == (3, 5)
