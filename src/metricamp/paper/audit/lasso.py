"""The Lasso as a rival, over a range of penalties from which each metric may pick its best."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.linear_model import lasso_path as coordinate_descent

#: Thresholds, in standard deviations of the correlation between the noise and a column. On the
#: paper's system, squared error wants one near the low end and support error one near the high end.
LEVELS = np.geomspace(10.0, 1.0, 13)


def lasso_path(
    phi: ArrayLike,
    y: ArrayLike,
    noise_variance: float,
    levels: ArrayLike = LEVELS,
    *,
    positive: bool = False,
) -> NDArray[np.float64]:
    """Return the Lasso's estimate at each of the decreasing `levels`, one to a row.

    The fit has an intercept. That takes out the mean that the columns of a 0/1 matrix share, which
    would otherwise stall coordinate descent. With `positive`, no entry may be negative.
    """
    lasso = _WorkingSet(np.asarray(phi, float), np.asarray(y, float), positive)
    deviation = np.sqrt(noise_variance) * lasso.column_norm
    return np.array([lasso.solve(level * deviation) for level in np.asarray(levels)])


class _WorkingSet:
    """scikit-learn's coordinate descent, on only those columns that have called for a non-zero."""

    def __init__(self, phi: NDArray[np.float64], y: NDArray[np.float64], positive: bool) -> None:
        self.phi, self.y, self.positive = phi, y - y.mean(), positive
        self.means = phi.mean(axis=0)
        energy = np.einsum("ij,ij->", phi, phi) / phi.shape[1] - len(y) * np.mean(self.means**2)
        self.column_norm = np.sqrt(energy)
        self.used, self.x = np.zeros(0, int), np.zeros(phi.shape[1])
        self.rows, self.gram = np.zeros((0, len(y))), np.zeros((0, 0))  # of the used columns
        self.room = np.empty(phi.shape[::-1])  # for the rows; only the part in use takes memory
        self.correlation = self.y @ phi

    def solve(self, penalty: float) -> NDArray[np.float64]:
        """Return the estimate, once no column outside the set breaks the optimality conditions."""
        self._admit(penalty)
        while len(self.used):
            _, fitted, _ = coordinate_descent(
                self.rows.T,
                self.y,
                alphas=[penalty / len(self.y)],
                precompute=self.gram,
                Xy=self.rows @ self.y,
                coef_init=self.x[self.used],
                positive=self.positive,
                tol=1e-6,
                max_iter=50_000,
                copy_X=False,
                check_input=False,
            )
            self.x[self.used] = fitted[:, 0]
            # The residual has no mean, so the columns' means drop out.
            self.correlation = (self.y - self.x[self.used] @ self.rows) @ self.phi
            if not self._admit(penalty):
                break
        return self.x.copy()

    def _admit(self, penalty: float) -> bool:
        """Add the columns that most exceed the penalty, if there are any."""
        pull = self.correlation.copy() if self.positive else np.abs(self.correlation)
        pull[self.used] = 0
        if pull.max() <= penalty:
            return False
        # Those that nearly do come too, which saves a pass over the matrix.
        count = min(int(np.sum(pull > 0.9 * penalty)), max(100, len(self.used) // 2))
        new = np.sort(np.argsort(-pull)[:count])
        self.used = np.concatenate([self.used, new])
        self.rows = self.room[: len(self.used)]
        np.subtract(self.phi.take(new, axis=1).T, self.means[new, None], out=self.rows[-count:])
        products = self.rows[-count:] @ self.rows.T
        self.gram = np.block([[self.gram, products[:, :-count].T], [products]])
        return True


def refit(phi: NDArray[np.float64], y: ArrayLike, path: NDArray[np.float64]) -> NDArray[np.float64]:
    """Fit each estimate's non-zeros again by least squares, which undoes the Lasso's shrinkage."""
    used = np.flatnonzero(path.any(axis=0))
    columns = phi.take(used, axis=1)
    columns = columns - columns.mean(axis=0)  # an intercept, as the Lasso has
    gram, target, refitted = columns.T @ columns, columns.T @ y, np.zeros_like(path)
    for row, kept in zip(refitted, path[:, used] != 0, strict=True):
        # The ridge matters only where a tiny problem has repeated columns.
        ridge = 1e-12 * np.eye(kept.sum())
        row[used[kept]] = np.linalg.solve(gram[np.ix_(kept, kept)] + ridge, target[kept])
    return refitted
