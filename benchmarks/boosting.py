"""The holdout table's rival: LightGBM for each target, with features of the policy's history."""

from dataclasses import dataclass

import lightgbm
import numpy as np
import pandas as pd
from real_panels import past_sums
from scipy import optimize, stats
from sklearn.base import BaseEstimator

from skcount import add_lags

N_FOLDS, LEAVES = 5, (2, 4, 15)
SETTINGS = {
    "objective": "poisson",
    "learning_rate": 0.03,
    "min_data_in_leaf": 50,
    "feature_fraction": 0.8,
    "seed": 0,
    "deterministic": True,
    "verbose": -1,
}


def log_pmf(y: np.ndarray, mean: np.ndarray, shape: float) -> np.ndarray:
    return stats.nbinom.logpmf(y, shape, shape / (shape + mean))


@dataclass(repr=False, eq=False)
class BoostedCounts(BaseEstimator):
    """Poisson boosting on the features, two lags, the past mean and the past exposure.

    Each of five folds of policies stops one booster early, and their rates are averaged. The
    counts are negative binomial, with the shape and the size of tree that fit best out of fold.
    """

    id_col: str | None = None
    time_col: str | None = None
    exposure_col: str | None = None

    def _exposure(self, X: pd.DataFrame) -> pd.Series:
        return X[self.exposure_col] if self.exposure_col else pd.Series(1.0, X.index)

    def _features(self, X: pd.DataFrame, y: pd.DataFrame) -> pd.DataFrame:
        """Each row's features; those of its history come from strictly earlier rows."""
        table = add_lags(X, y, id_col=self.id_col, time_col=self.time_col, order=2)
        roles = [name for name in (self.id_col, self.time_col, self.exposure_col) if name]
        table = table.drop(columns=roles).join(past_sums(X, y, self.get_params()))
        return table.astype(dict.fromkeys(table.select_dtypes(exclude="number"), "category"))

    def fit(self, X: pd.DataFrame, y: pd.DataFrame) -> "BoostedCounts":
        features, exposure = self._features(X, y), self._exposure(X).to_numpy()
        fold = pd.factorize(X[self.id_col], sort=True)[0] % N_FOLDS
        self.past_ = X, y
        self.fits_ = []
        for counts in y.to_numpy().T:
            fits = (self._fit_target(features, counts, exposure, fold, n) for n in LEAVES)
            self.fits_.append(min(fits, key=lambda fit: fit[0])[1:])
        return self

    def _fit_target(
        self,
        features: pd.DataFrame,
        y: np.ndarray,
        exposure: np.ndarray,
        fold: np.ndarray,
        leaves: int,
    ) -> tuple[float, list, float]:
        """The loss out of fold, the boosters and the shape."""
        settings = SETTINGS | {"num_leaves": leaves}
        boosters, means = [], np.empty(len(y))
        for out in (fold == k for k in range(N_FOLDS)):
            train, valid = (
                lightgbm.Dataset(features[rows], y[rows] / exposure[rows], weight=exposure[rows])
                for rows in (~out, out)
            )
            stop = lightgbm.early_stopping(50, verbose=False)
            boosters.append(lightgbm.train(settings, train, 3000, [valid], callbacks=[stop]))
            means[out] = exposure[out] * boosters[-1].predict(features[out])
        best = optimize.minimize_scalar(
            lambda log_shape: -log_pmf(y, means, np.exp(log_shape)).sum(), bounds=(-5, 12)
        )
        return best.fun, boosters, float(np.exp(best.x))

    def score(self, X: pd.DataFrame, y: pd.DataFrame) -> float:
        """The mean log-likelihood of rows that follow those of the fit."""
        whole = (pd.concat(parts) for parts in zip(self.past_, (X, y), strict=True))
        features, total = self._features(*whole).loc[X.index], 0.0
        for target, (boosters, shape) in zip(y, self.fits_, strict=True):
            rate = np.mean([booster.predict(features) for booster in boosters], axis=0)
            total += log_pmf(y[target], self._exposure(X) * rate, shape).sum()
        return total / len(X)
