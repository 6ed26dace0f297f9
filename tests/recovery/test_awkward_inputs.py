"""Inputs that have tripped other sparse-recovery tools, put to `vamp` and to `recover`."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pylops
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, linalg, sparse, stats
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import metricamp as ma

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore::metricamp.CalibrationWarning", "ignore:the matrix subclass"
)
ABSOLUTE = ma.PowerError(1)


def gaussian(m=200, n=400):
    return np.random.default_rng(0).standard_normal((m, n))


def measure(phi, seed=1):
    """A signal with 3% non-zeros, its measurements at 40 dB, and their noise variance."""
    rng, n = np.random.default_rng(seed), phi.shape[1]
    x, k = np.zeros(n), max(round(0.03 * n), 1)
    x[rng.permutation(n)[:k]] = rng.standard_normal(k)
    w = phi @ x
    noise = 1e-4 * np.mean(w**2)
    return x, rng.normal(w, np.sqrt(noise)), noise


PHI = gaussian()
X, Y, NOISE = measure(PHI)


def with_vamp(phi, y, noise=NOISE, scale=1.0):
    return ma.vamp(phi, y, ma.SparseGaussian(0.03, scale), ma.GaussianChannel(noise))


def with_recover(phi, y, noise=None, scale=None):
    return ma.recover(phi, y, solver="vamp")


def with_gibbs(phi, y, noise=None, scale=None):
    return ma.recover(phi, y, solver="gibbs", max_iterations=40)


@pytest.fixture(params=[with_vamp, with_recover, with_gibbs])
def solve(request):
    return request.param


@cache
def plain(solve):
    return solve(PHI, Y).posterior


def error(fit, x):
    return np.linalg.norm(fit.posterior.mean - x) / np.linalg.norm(x)


def assert_finite(fit):
    posterior = fit.posterior
    results = [posterior.mean, posterior.p_nonzero, posterior.estimate(ABSOLUTE)]
    assert np.isfinite([*results, posterior.variance, posterior.risk(ABSOLUTE)]).all()


@pytest.mark.parametrize("form", [lambda y: y[:, None], lambda y: y[None], list, pd.Series])
def test_y_may_be_a_column_a_row_a_list_or_a_series(solve, form):
    assert_array_equal(solve(PHI, form(Y)).posterior.mean, plain(solve).mean)


def test_several_columns_of_y_are_refused(solve):
    with pytest.raises(ValueError, match=r"\(200, 2\).*one column at a time"):
        solve(PHI, np.column_stack([Y, Y]))


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "form",
    [
        lambda phi: phi.astype(np.int16),
        lambda phi: phi.astype(np.float32),
        np.asfortranarray,
        read_only,
        np.matrix,
        pd.DataFrame,
        sparse.csc_array,
        sparse.coo_matrix,
        aslinearoperator,
        pylops.MatrixMult,
    ],
)
def test_every_form_of_phi_gives_the_same_answer(solve, form):
    phi = np.round(3000 * gaussian(60, 120))  # its squares overflow 16 bits
    _, y, noise = measure(phi)
    expected = solve(phi, y, noise).posterior.mean
    assert_allclose(solve(form(phi), y, noise).posterior.mean, expected, atol=1e-9)


def test_phi_may_be_boolean(solve):
    x, y, noise = measure(PHI > 0)
    fit = solve(PHI > 0, y, noise)
    assert_array_equal(fit.posterior.mean, solve(1.0 * (PHI > 0), y, noise).posterior.mean)
    assert error(fit, x) < 0.02


def test_inputs_are_not_modified(solve):
    phi, y = PHI.copy(), Y.copy()
    solve(phi, y)
    ma.recover(phi, y, intercept=True)
    assert_array_equal(phi, PHI)
    assert_array_equal(y, Y)


@pytest.mark.parametrize("scale", [1e-8, 1e8, 1e-40, 1e40])
def test_the_estimate_scales_with_the_signal(solve, scale):
    posterior = solve(PHI, scale * Y, scale**2 * NOISE, scale).posterior
    assert_allclose(
        posterior.estimate(ABSOLUTE) / scale, plain(solve).estimate(ABSOLUTE), atol=1e-8
    )
    assert_allclose(posterior.mu / scale**2, plain(solve).mu, rtol=1e-6)


def test_columns_of_unequal_norm_get_their_own_mu(solve):
    norms = np.geomspace(0.1, 10, 400)
    x, y, noise = measure(PHI * norms)
    fit = solve(PHI * norms, y, noise)
    assert error(fit, x) < 0.1
    scores = (fit.posterior.q - x) / np.sqrt(fit.posterior.mu)
    for half in np.split(scores, 2):
        assert half.std() == pytest.approx(1, abs=0.25)


def test_a_column_of_zeros_keeps_its_prior(solve):
    posterior = solve(np.insert(PHI, 7, 0, axis=1), Y).posterior
    assert posterior.p_nonzero[7] == pytest.approx(posterior.prior.rate)
    assert posterior.variance[7] == pytest.approx(posterior.prior.variance)
    assert_allclose(np.delete(posterior.mean, 7), plain(solve).mean, atol=1e-10)


def test_a_row_of_zeros_is_ignored(solve):
    posterior = solve(np.insert(PHI, 7, 0, axis=0), np.insert(Y, 7, 1e3)).posterior
    assert_allclose(posterior.mean, plain(solve).mean, atol=1e-10)


def test_a_matrix_of_zeros_leaves_the_prior_and_nothing_to_learn():
    assert_allclose(with_vamp(np.zeros((3, 4)), np.ones(3)).posterior.p_nonzero, 0.03)
    with pytest.raises(ValueError, match="every column of phi is zero"):
        ma.recover(np.zeros((3, 4)), np.ones(3))


def test_measurements_of_zero_give_zero(solve):
    fit = solve(PHI, np.zeros(200))
    assert fit.converged
    assert_finite(fit)
    # The sampler's background has no atom, so its median is a root, found to rounding.
    assert np.abs(fit.posterior.estimate(ABSOLUTE)).max() < 1e-20


def test_counts_of_zero_give_zero():
    fit = ma.recover(PHI > 0, np.zeros(200), channel=ma.PoissonChannel(10))
    assert_finite(fit)
    assert not fit.posterior.estimate(ABSOLUTE).any()


@pytest.mark.parametrize("shape", [(200, 400), (300, 100)])
def test_without_noise_recovery_is_exact(solve, shape):
    phi = gaussian(*shape)
    x = measure(phi)[0]
    fit = solve(phi, phi @ x, 0.0)
    assert fit.converged
    assert error(fit, x) < 1e-6


@pytest.mark.parametrize("shape", [(400, 200), (1, 400), (200, 1), (1, 1), (2, 2)])
def test_any_shape_gives_a_finite_result(solve, shape):
    phi = gaussian(*shape)
    x, y, noise = measure(phi)
    fit = solve(phi, y, noise)
    assert fit.converged
    assert_finite(fit)
    assert error(fit, x) < (0.01 if shape[0] >= 200 else 1.1)


def ill_conditioned():
    left, _, right = np.linalg.svd(PHI, full_matrices=False)
    return left * np.geomspace(1, 1e-4, 200) @ right


HARD = {
    "mean 5": lambda: PHI + 5,
    "a mean for each column": lambda: PHI + np.linspace(-2, 2, 400) ** 3,
    "condition number 1e4": ill_conditioned,
    "correlated": lambda: PHI @ linalg.cholesky(linalg.toeplitz(0.9 ** np.arange(400))),
    "rows of a DCT": lambda: fft.dct(np.eye(400), norm="ortho", axis=0)[PHI[0] > 0],
    "first rows of a DCT": lambda: fft.dct(np.eye(400), norm="ortho", axis=0)[:200],
    "mostly zeros": lambda: PHI * (np.abs(PHI) > 2),
}


@pytest.mark.parametrize("name", HARD)
def test_matrices_that_defeat_gamp_are_solved(solve, name):
    phi = HARD[name]()
    x, y, noise = measure(phi)
    fit = solve(phi, y, noise)
    assert fit.converged
    assert error(fit, x) < 0.03


def test_spikes_far_beyond_the_prior_stay_finite():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ma.ConvergenceWarning)
        assert_finite(with_vamp(PHI, 1000 * Y))
        for solver in (None, "gibbs"):
            assert_finite(ma.recover(PHI, 1000 * Y, prior=ma.SparseGaussian(0.03), solver=solver))


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize("noise", [0.0, NOISE])
def test_the_sampler_takes_a_given_model_at_any_scale(scale, noise):
    model = {
        "prior": ma.SparseGaussian(0.03, scale),
        "channel": ma.GaussianChannel(scale**2 * noise),
    }
    fit = ma.recover(
        PHI, scale * (Y if noise else PHI @ X), solver="gibbs", max_iterations=40, **model
    )
    assert error(fit, scale * X) < (0.01 if noise else 1e-6)


def test_one_huge_spike_does_not_hide_the_others():
    fit = ma.recover(PHI, Y + 1000 * PHI[:, 0])
    assert np.linalg.norm((fit.posterior.mean - X)[1:]) < 0.01 * np.linalg.norm(X)


def test_a_prior_without_a_variance_works():
    fit = ma.vamp(PHI, Y, ma.SparsePrior(0.03, stats.cauchy()), ma.GaussianChannel(NOISE))
    assert error(fit, X) < 0.01


def spoil(array, position, value):
    array = array.copy()
    array[position] = value
    return array


@pytest.mark.parametrize(
    ("phi", "y", "kind", "message"),
    [
        (spoil(PHI, (3, 5), np.nan), Y, ValueError, r"phi\[3, 5\] is nan"),
        (PHI, spoil(Y, 9, np.inf), ValueError, r"y\[9\] is inf"),
        (PHI, Y[:-1], ValueError, r"\(200, 400\).*\(199,\)"),
        (PHI.T, Y, ValueError, r"\(400, 200\).*\(200,\).*transposed"),
        (LinearOperator((200, 400), PHI.dot, dtype=float), Y, TypeError, "rmatvec"),
    ],
)
def test_bad_data_is_named(solve, phi, y, kind, message):
    with pytest.raises(kind, match=message):
        solve(phi, y)


@pytest.mark.parametrize(
    ("phi", "count", "prior", "message"),
    [
        (PHI > 0, -1, ma.SparseWeibull(0.03), "negative"),
        (PHI > 0, 0.5, ma.SparseWeibull(0.03), "fractional"),
        (PHI, 1, ma.SparseWeibull(0.03), "non-negative matrix"),
        (PHI > 0, 1, ma.SparseGaussian(0.03), "negative entries"),
    ],
)
def test_what_the_poisson_channel_cannot_take_is_named(phi, count, prior, message):
    y, channel = np.full(200, count), ma.PoissonChannel(10)
    with pytest.raises(ValueError, match=message):
        ma.vamp(phi, y, prior, channel)
    with pytest.raises(ValueError, match=message):
        ma.recover(phi, y, prior=prior, channel=channel)


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"prior": stats.laplace()}, TypeError, "prior"),
        ({"channel": "poisson"}, TypeError, "channel"),
        ({"solver": "lasso"}, ValueError, "solver"),
        ({"nonnegative": "no"}, TypeError, "nonnegative"),
        ({"max_iterations": 0}, ValueError, "max_iterations"),
        ({"nonnegative": True, "prior": ma.SparseGaussian(0.1)}, ValueError, "negative entries"),
        ({"intercept": True, "channel": ma.OneBitChannel()}, ValueError, "Gaussian noise"),
    ],
)
def test_bad_options_are_named(options, kind, message):
    with pytest.raises(kind, match=message):
        ma.recover(PHI, Y, **options)
