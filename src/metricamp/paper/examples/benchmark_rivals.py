"""Other sparse solvers, set up to do their best on the paper's Gaussian system."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from importlib.util import find_spec

import numpy as np
from scipy.sparse.linalg import aslinearoperator
from scipy.special import expit, logit
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, orthogonal_mp
from spgl1 import spgl1

from metricamp._common.checks import Array
from metricamp.paper.systems import GaussianSystem, Instance

Run = tuple[str, int, Callable[[], Array]]  # a method, its budget of iterations, and the call


def numpy_gamp(phi: Array, y: Array, rate: float, noise_variance: float, iterations: int) -> Array:
    """GAMP as one would write it in NumPy: two products an iteration, one variance, no checks.

    The matrix must have no mean, and the non-zeros are taken to be N(0, 1).
    """
    m, n = phi.shape
    energy = np.mean(phi[:32] ** 2) * n  # of a row
    x, mse, s = np.zeros(n), rate, np.zeros(m)
    for iteration in range(iterations):
        tau = energy * mse
        s = (y - (phi @ x if iteration else 0) + tau * s) / (tau + noise_variance)
        mu = (tau + noise_variance) * n / (m * energy)
        q = x + mu * (s @ phi)
        gain = 1 / (1 + mu)
        p_nonzero = expit(logit(rate) + (np.log(gain * mu) + gain * q**2 / mu) / 2)
        x = p_nonzero * gain * q
        mse = np.mean(p_nonzero * (gain * mu + (gain * q) ** 2) - x**2)
    return x


def rival_runs(system: GaussianSystem, instance: Instance) -> Iterator[Run]:
    """Yield each rival at several budgets.

    Off the clock, each is given the dense matrix less its column means, in the memory order that
    it prefers, and whichever of the noise level and the number of non-zeros it can use.
    """
    phi, y = instance.phi.toarray(), instance.y - instance.y.mean()
    phi -= phi.mean(axis=0)
    for budget in (2, 4, 6, 8, 12):
        solve = partial(numpy_gamp, phi, y, system.rate, system.noise_variance, budget)
        yield "NumPy GAMP", budget, solve
    for budget in (5, 10, 20, 40, 80):
        yield "SPGL1", budget, partial(_spgl1, phi, y, system.noise_variance, budget)

    phi = np.asfortranarray(phi)
    norms = np.sqrt(np.einsum("ij,ij->j", phi, phi))
    # Two standard deviations of the noise in phi.T @ y is about the best for squared error.
    penalty = 2 * np.sqrt(system.noise_variance) * norms.mean() / system.m
    method, model = "Lasso (scikit-learn)", partial(Lasso, copy_X=False)
    budgets = (3, 5, 7, 10, 20)
    if find_spec("celer"):  # the extra `rivals`, which not every system can install
        method, model, budgets = "celer Lasso", import_module("celer").Lasso, (2, 4, 6, 8, 12)
    for budget in budgets:
        yield method, budget, partial(_lasso, model, phi, y, penalty, budget)
    phi /= norms
    for share in (0.5, 0.8, 1):
        budget = max(round(share * np.count_nonzero(instance.x)), 1)
        yield "scikit-learn OMP", budget, partial(_omp, phi, y, norms, budget)


def _spgl1(phi: Array, y: Array, noise_variance: float, iterations: int) -> Array:
    operator = aslinearoperator(phi)
    operator.imag = np.float64(0)  # SPGL1 calls np.isreal on it, which NumPy 2.5 needs this for
    return spgl1(operator, y, sigma=np.sqrt(len(y) * noise_variance), iter_lim=iterations)[0]


def _lasso(model: Callable, phi: Array, y: Array, penalty: float, iterations: int) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # it is stopped early on purpose
        return model(penalty, max_iter=iterations, fit_intercept=False).fit(phi, y).coef_


def _omp(phi: Array, y: Array, norms: Array, nonzeros: int) -> Array:
    return orthogonal_mp(phi, y, n_nonzero_coefs=nonzeros, precompute=False) / norms
