"""`recover` as a scikit-learn regressor."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from metricamp._common import checks
from metricamp._common.checks import Array
from metricamp._common.labels import align
from metricamp.channels import Channel
from metricamp.metrics import Metric
from metricamp.priors import Prior
from metricamp.recovery._credible import CredibleSet
from metricamp.recovery._task import blanked, check_weights
from metricamp.recovery.automatic import recover

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "MetricRegressor needs scikit-learn 1.6 or later: install metricamp[sklearn]"
    ) from error


class MetricRegressor(RegressorMixin, BaseEstimator):
    """Sparse linear regression whose coefficients have the least expected error under a metric.

    Features may be correlated, and in any units.

    Parameters
    ----------
    metric
        The error ``d(estimate, truth)`` of one coefficient. The default, squared error, gives the
        posterior mean, which also predicts best.
    prior, channel, nonnegative, groups, solver, max_iterations, standardise
        As for `recover`.
    random_state
        A seed or a generator for the sampler. Without one it uses the seed 0.
    fit_intercept
        Whether to fit a constant. It needs Gaussian noise.

    Attributes
    ----------
    coef_
        The estimate under ``metric``.
    intercept_
        The constant that goes with it.
    p_nonzero_
        The probability that each coefficient is not zero.
    recovery_
        The whole `Recovery`: the posterior, what was learned, and the diagnostic.
    n_iter_
        How many iterations were run.
    """

    def __init__(
        self,
        metric: Metric | None = None,
        *,
        prior: Prior | None = None,
        channel: Channel | None = None,
        nonnegative: bool = False,
        fit_intercept: bool = True,
        max_iterations: int = 1000,
        groups: Any = None,
        solver: str | None = None,
        standardise: bool = True,
        random_state: Any = None,
    ) -> None:
        self.metric = metric
        self.prior = prior
        self.channel = channel
        self.nonnegative = nonnegative
        self.fit_intercept = fit_intercept
        self.max_iterations = max_iterations
        self.groups = groups
        self.solver = solver
        self.standardise = standardise
        self.random_state = random_state

    def fit(self, X: Any, y: ArrayLike, sample_weight: Any = None) -> "MetricRegressor":
        """Learn the coefficients from the features ``X``, dense or sparse, and the target ``y``.

        A sample's noise variance is inversely proportional to its ``sample_weight``.
        """
        if not (self.metric is None or callable(self.metric)):
            raise TypeError(
                f"metric must be a function, such as metricamp.PowerError(1), got {self.metric!r}"
            )
        y, weights, groups, names = align(X, y, sample_weight, self.groups)
        weights = None if weights is None else check_weights(np.asarray(weights))
        X, y, rng = blanked(X, weights), blanked(y, weights), self.random_state
        least = 2 if self.fit_intercept else 1
        try:
            X, target = validate_data(
                self, X, y, accept_sparse="csr", y_numeric=True, ensure_min_samples=least
            )
        except (TypeError, ValueError):
            if checks.is_frame(X):
                checks.real("X", X)  # which names the column
            raise
        fit = recover(
            X,
            target,
            prior=self.prior,
            channel=self.channel,
            nonnegative=self.nonnegative,
            intercept=self.fit_intercept,
            groups=groups,
            weights=weights,
            solver=self.solver,
            max_iterations=self.max_iterations,
            standardise=self.standardise,
            rng=rng.randint(2**31 - 1) if isinstance(rng, np.random.RandomState) else rng,
        )
        self.recovery_, posterior = replace(fit, names=names), fit.posterior
        self.coef_ = posterior.mean if self.metric is None else posterior.estimate(self.metric)
        weights = np.ones(len(target)) if weights is None else weights
        weights[list(fit.diagnostic.wild_rows)] = 0
        shift = np.average(X @ (posterior.mean - self.coef_), weights=weights)
        self.intercept_ = fit.intercept + float(shift) if self.fit_intercept else 0.0
        self.p_nonzero_, self.n_iter_ = posterior.p_nonzero, self.recovery_.iterations
        return self

    def predict(self, X: Any) -> Array:
        """``X @ coef_ + intercept_``: the channel's input, which predicts y if the noise adds."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        return X @ self.coef_ + self.intercept_

    def score(self, X: Any, y: ArrayLike, sample_weight: Any = None) -> float:
        """R² of the predictions. Pandas inputs are aligned by index, as in `fit`."""
        aligned = align(X, y, sample_weight)
        return super().score(X, aligned.y, aligned.weights)

    def credible_sets(self, level: float = 0.95) -> list[CredibleSet]:
        """Small sets of features, each holding one that matters with probability ``level``."""
        check_is_fitted(self)
        return self.recovery_.credible_sets(level)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
