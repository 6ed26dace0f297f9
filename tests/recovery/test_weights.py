"""Weights, and channels that differ by measurement."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import metricamp as ma
from metricamp.operators import as_operator
from metricamp.recovery._intercept import contrasts, without_constant

FORMS = {"dense": np.asarray, "sparse": sparse.csr_array, "free": aslinearoperator}
PRIOR = ma.SparseGaussian(0.08)


@pytest.fixture(scope="module")
def uneven():
    """Half of the rows are a hundred times noisier than the rest."""
    rng = np.random.default_rng(0)
    phi, x = rng.normal(size=(120, 160)) / np.sqrt(160), PRIOR.sample(160, rng)
    weights = rng.permutation(np.repeat([1, 1e-4], 60))
    return phi, x, phi @ x + 0.003 * rng.normal(size=120) / np.sqrt(weights), weights


def error(fit, x):
    return np.sum((fit.posterior.mean - x) ** 2) / np.sum(x**2)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("intercept", [False, True])
def test_weights_discount_noisy_rows(uneven, form, intercept):
    phi, x, y, weights = uneven
    fit = ma.recover(
        FORMS[form](phi), y + 5 * intercept, weights=weights, intercept=intercept, solver="vamp"
    )
    assert error(fit, x) < 1e-3
    assert fit.intercept == pytest.approx(5 * intercept, abs=0.003)
    assert 0.5 < fit.channel.variance / 0.003**2 < 2


@pytest.mark.parametrize("form", FORMS)
def test_a_weight_of_zero_drops_the_row_even_if_its_y_is_missing(uneven, form):
    phi, _, y, weights = uneven
    kept = weights == 1
    fit = ma.recover(FORMS[form](phi), np.where(kept, y, np.nan), weights=kept, solver="vamp")
    alone = ma.recover(phi[kept], y[kept], solver="vamp")
    np.testing.assert_allclose(fit.posterior.mean, alone.posterior.mean, atol=1e-6)


def test_scaled_rows_of_a_packed_matrix():
    phi, rows, scales = ma.BernoulliMatrix(9, 70, rng=0), np.array([1, 4, 8]), np.array([1, 2, 0.5])
    expected = scales[:, None] * phi.toarray()[rows]
    np.testing.assert_allclose(phi.rows(rows, scales).T @ np.eye(3), expected.T)


def test_weighted_contrasts_keep_weighted_noise_white():
    scales = np.random.default_rng(0).uniform(0.1, 3, 2100)
    few = contrasts(np.diag(1 / scales[:6]), scales[:6])
    np.testing.assert_allclose(few @ few.T, np.eye(5), atol=1e-12)
    assert not contrasts(np.full(6, 0.3), scales[:6]).any()
    large = without_constant(as_operator(sparse.eye_array(2100)), scales)
    assert scales[1:] @ (large @ scales) == pytest.approx((large.T @ scales[1:]) @ scales)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1, 1], r"weights\[1\] is -1.0, but a weight cannot be negative"),
        ([1, 1, np.nan], r"weights\[2\] is nan"),
        ([1, None, 1], r"weights\[1\] is nan"),
        ([1, 1], "one entry for each row"),
        (2.0, "one number for each row"),
        ([0, 0, 0], "all weights are zero"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        ma.recover(np.eye(3), [1, 2, 3], weights=weights)


def test_counts_take_no_fractional_weights():
    with pytest.raises(ValueError, match="other than 0 and 1"):
        ma.recover(np.eye(3), [1, 2, 3], weights=[1, 2, 1], channel=ma.PoissonChannel())
