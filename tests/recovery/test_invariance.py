"""What must not change a fit, beyond Monte Carlo error. Each seed draws its own problem."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import metricamp as ma

pytestmark = pytest.mark.filterwarnings("error")
SHAPES = {"wide": (60, 90), "tall": (150, 12)}


@cache
def problem(shape, seed):
    """Two clear effects and a doubtful one, whose probability shows any change."""
    rng, (m, n) = np.random.default_rng(seed), SHAPES[shape]
    phi = rng.normal(size=(m, n)) * np.geomspace(1, 10, n)
    effects = np.array([10, -8, 3.2]) / np.linalg.norm(phi[:, :3], axis=0)
    return phi, rng.normal(phi[:, :3] @ effects)


@cache
def plain(shape, seed, solver, intercept=False):
    return ma.recover(*problem(shape, seed), solver=solver, intercept=intercept)


def assert_same(fit, expected, units=1.0, noise=1.0):
    ours, theirs = fit.posterior, expected.posterior
    assert_allclose(ours.p_nonzero, theirs.p_nonzero, atol=0.06)
    assert (np.abs(ours.mean * units - theirs.mean) < 0.2 * np.sqrt(theirs.variance)).all()
    assert fit.channel.variance == pytest.approx(noise * expected.channel.variance, rel=0.08)


def rotated(phi, y, rng):
    rotation = stats.ortho_group.rvs(len(y), random_state=rng)
    return rotation @ phi, rotation @ y


def reordered(phi, y, rng):
    order = rng.permutation(len(y))
    return phi[order], y[order]


def sorted_by_y(phi, y, rng):
    return phi[np.argsort(y)], np.sort(y)


def with_zeros(phi, y, rng):
    places = rng.integers(0, len(y), 25)
    return np.insert(phi, places, 0, axis=0), np.insert(y, places, 0)


def repeated(phi, y, rng):
    return np.repeat(phi, 3, axis=0), np.repeat(y, 3)


@pytest.fixture(params=[(shape, seed) for shape in SHAPES for seed in range(2)], ids=str)
def case(request):
    return request.param


@pytest.fixture(params=["gibbs", "vamp"])
def solver(request):
    return request.param


@pytest.mark.parametrize("change", [rotated, reordered, sorted_by_y, with_zeros, repeated])
def test_a_change_of_the_rows(change, case, solver):
    phi, y = change(*problem(*case), np.random.default_rng([0, 1, case[1]]))
    assert_same(ma.recover(phi, y, solver=solver), plain(*case, solver))


@pytest.mark.parametrize("intercept", [False, True])
def test_centring_by_hand(intercept, case, solver):
    phi, y = problem(*case)
    fit = ma.recover(phi - phi.mean(axis=0), y - y.mean(), solver=solver, intercept=intercept)
    assert_same(fit, plain(*case, solver, intercept=True))
    assert fit.intercept == pytest.approx(0, abs=1e-9)


def test_a_change_of_units(case, solver):
    (phi, y), rng = problem(*case), np.random.default_rng([0, 1, case[1]])
    units, unit = 10 ** rng.uniform(-8, 8, phi.shape[1]), 10 ** rng.uniform(-8, 8)
    fit = ma.recover(phi * units, y * unit, solver=solver)
    assert_same(fit, plain(*case, solver), units / unit, unit**2)


@pytest.mark.parametrize("column", [0, 2])
def test_copies_of_a_column_share_its_probability(column, case):
    (phi, y), factors = problem(*case), np.array([1, -2, 1e3, 1, 1])
    fit, whole = ma.recover(np.c_[phi, np.outer(phi[:, column], factors)], y), plain(*case, "gibbs")
    copies = [column, *range(phi.shape[1], phi.shape[1] + len(factors))]
    p = whole.posterior.p_nonzero[column]
    assert_allclose(fit.posterior.p_nonzero[copies], p / len(copies), atol=0.01)
    total = fit.posterior.mean[copies] @ np.r_[1, factors]
    assert abs(total - whole.posterior.mean[column]) < 0.2 * whole.posterior.variance[column] ** 0.5
    (found,) = (each for each in fit.credible_sets(p / 2) if column in each.entries)
    assert sorted(found.entries) == copies
    assert found.probability == pytest.approx(p, abs=0.06)
