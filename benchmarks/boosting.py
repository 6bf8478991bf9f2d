"""The holdout table's rivals, each fitted for one target at a time.

They are LightGBM with features of the policy's history, and GPBoost's negative binomial regression
with a random intercept. Each library is imported where it is used.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from real_panels import exposures, past_sums
from scipy import optimize, special, stats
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
class Rival(BaseEstimator):
    id_col: str | None = None
    time_col: str | None = None
    exposure_col: str | list[str] | None = None

    def _without_roles(self, X: pd.DataFrame) -> pd.DataFrame:
        return X.drop(columns=np.hstack([self.id_col, self.time_col, self.exposure_col or []]))


@dataclass(repr=False, eq=False)
class BoostedCounts(Rival):
    """Poisson boosting on the features, two lags, the past mean and the past exposure.

    Each of five folds of policies stops one booster early, and their rates are averaged. The
    counts are negative binomial, with the shape and the size of tree that fit best out of fold.
    """

    #: Whether the year is a feature too. The trees carry the last year's level on.
    uses_time: bool = False

    def _features(self, X: pd.DataFrame, y: pd.DataFrame) -> pd.DataFrame:
        """Each row's features; those of its history come from strictly earlier rows."""
        table = add_lags(X, y, id_col=self.id_col, time_col=self.time_col, order=2)
        table = self._without_roles(table).join(past_sums(X, y, self.get_params()))
        table = table.join(X[self.time_col]) if self.uses_time else table
        return table.astype(dict.fromkeys(table.select_dtypes(exclude="number"), "category"))

    def fit(self, X: pd.DataFrame, y: pd.DataFrame) -> "BoostedCounts":
        features, fold = self._features(X, y), pd.factorize(X[self.id_col], sort=True)[0] % N_FOLDS
        self.past_ = X, y
        self.fits_ = []
        for target, exposure in exposures(X, list(y), self.exposure_col).items():
            held = exposure > 0
            rows = features[held], y[target][held].to_numpy(), exposure[held].to_numpy(), fold[held]
            fits = (self._fit_target(*rows, leaves) for leaves in LEAVES)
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
        import lightgbm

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

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        """The means of the period that follows those of the fit."""
        past_X, past_y = self.past_
        unknown = pd.DataFrame(0, X.index, past_y.columns)
        features = self._features(pd.concat([past_X, X]), pd.concat([past_y, unknown])).loc[X.index]
        rates = [np.mean([b.predict(features) for b in fit[0]], axis=0) for fit in self.fits_]
        return exposures(X, list(past_y), self.exposure_col).to_numpy() * np.transpose(rates)

    def score(self, X: pd.DataFrame, y: pd.DataFrame) -> float:
        shapes = np.array([shape for _, shape in self.fits_])
        return log_pmf(y.to_numpy(), self.predict(X), shapes).sum() / len(X)


@dataclass(repr=False, eq=False)
class RandomIntercepts(Rival):
    """GPBoost's negative binomial regression with a random intercept for each id, at its defaults.

    A prediction mixes the count over the normal that GPBoost gives for its log mean.
    """

    def _design(self, X: pd.DataFrame) -> np.ndarray:
        dummies = pd.get_dummies(self._without_roles(X), dtype=float)
        return dummies.assign(intercept=1.0).reindex(columns=self.columns_, fill_value=0).to_numpy()

    def fit(self, X: pd.DataFrame, y: pd.DataFrame) -> "RandomIntercepts":
        import gpboost

        self.columns_ = ["intercept", *pd.get_dummies(self._without_roles(X), drop_first=True)]
        design, self.fits_ = self._design(X), {}
        for target, exposure in exposures(X, list(y), self.exposure_col).items():
            held = exposure > 0
            ids = X[self.id_col][held].to_numpy()
            model = gpboost.GPModel(likelihood="negative_binomial", group_data=ids)
            offset = np.log(exposure[held].to_numpy())
            model.fit(y[target][held].to_numpy(), design[held], offset=offset)
            self.fits_[target] = model, offset
        return self

    def _mixtures(self, X: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The means at some nodes, ``(nodes, rows, targets)``, and the nodes' weights."""
        nodes, weights = special.roots_hermitenorm(151)
        rates = []
        for model, offset in self.fits_.values():
            normal = model.predict(
                predict_response=False,
                predict_var=True,
                group_data_pred=X[self.id_col].to_numpy(),
                X_pred=self._design(X),
                offset=offset,
                offset_pred=np.zeros(len(X)),
            )
            rates.append(np.exp(normal["mu"] + np.sqrt(normal["var"]) * nodes[:, None]))
        exposure = exposures(X, list(self.fits_), self.exposure_col).to_numpy()
        return exposure * np.stack(rates, axis=-1), weights / weights.sum()

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        means, weights = self._mixtures(X)
        return np.tensordot(weights, means, 1)

    def score(self, X: pd.DataFrame, y: pd.DataFrame) -> float:
        means, weights = self._mixtures(X)
        shapes = np.array([np.ravel(fit[0].get_aux_pars())[0] for fit in self.fits_.values()])
        at_nodes = log_pmf(y.to_numpy(), means, shapes)
        return special.logsumexp(at_nodes, axis=0, b=weights[:, None, None]).sum() / len(X)
