"""The learners that go by a name. Their hyperparameters are rules of thumb."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.linear_model import LinearRegression, RidgeCV
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from fate._arrays import Floats
from fate.formula.matrix import DesignMatrix, Term
from fate.learners import logit
from fate.learners._fungcn import FunGCN

PENALTIES = np.logspace(-3, 5, 17)


def is_calibrated(member: Any) -> bool:
    """Such a learner is the average of three models, corrected by their held-out predictions."""
    return isinstance(member, str) and member in ("forest", "boosting", "mlp")


def _scaled(model: Any) -> Any:
    """A forest needs this too: it rounds its inputs to seven digits, and takes 1e-7 for a tie."""
    return make_pipeline(StandardScaler(), model)


def regressor(name: str, n: int) -> Any:
    """The named regressor, set for `n` training subjects and an outcome of unit variance."""
    if name == "forest":
        return _scaled(RandomForestRegressor(30, min_samples_leaf=4, max_features=0.6))
    if name == "boosting":
        return HistGradientBoostingRegressor(
            learning_rate=0.25 if n < 5_000 else 0.1,
            max_iter=40 if n < 5_000 else 500,
            max_depth=4,
            max_bins=63 if n < 5_000 else 255,
            min_samples_leaf=min(10, max(2, n // 10)),
            early_stopping=n >= 100,
            validation_fraction=0.15,
            n_iter_no_change=4,
        )
    if name == "fungcn":
        return FunGCN()
    model = {
        "ols": LinearRegression(),
        "ridge": RidgeCV(PENALTIES),
        "mlp": MLPRegressor(
            hidden_layer_sizes=(24,), activation="tanh", solver="lbfgs", alpha=1.0, max_iter=60
        ),
    }[name]
    return _scaled(model)


def classifier(name: str, n: int) -> Any:
    if name == "forest":
        leaf = min(15, max(2, n // 20))
        return _scaled(
            RandomForestClassifier(30, min_samples_leaf=leaf, max_features=0.5, max_samples=0.5)
        )
    if name == "boosting":
        return HistGradientBoostingClassifier(
            max_iter=50 if n < 5_000 else 200,
            max_depth=3,
            min_samples_leaf=min(30, max(2, n // 10)),
            l2_regularization=5.0,
            early_stopping=False,
        )
    if name == "mlp":
        model = MLPClassifier(
            hidden_layer_sizes=(16,), activation="tanh", solver="lbfgs", alpha=2.0, max_iter=100
        )
        return _scaled(model)
    return LogitOrProbitClassifier("logit" if name == "logit" else "probit")


class LogitOrProbitClassifier(BaseEstimator):
    """The built-in logit or probit, as a member of a stack."""

    def __init__(self, link: logit.Link = "logit") -> None:
        self.link = link

    def fit(
        self, X: Floats, y: Any, sample_weight: Floats | None = None
    ) -> LogitOrProbitClassifier:
        names = [str(j) for j in range(X.shape[1])]
        covariates = DesignMatrix.of(X, names, [Term(name) for name in names])
        self.classes_, codes = np.unique(y, return_inverse=True)
        weights = np.ones(len(X)) if sample_weight is None else sample_weight
        in_class = np.eye(len(self.classes_))[codes]
        params = logit.Classes(self.link, in_class, covariates.basis, weights).solve().params
        self.columns_ = [int(name) for name in covariates.names]
        self.coefficients_ = covariates.unscale @ params.reshape(len(self.classes_) - 1, -1).T
        return self

    def predict_proba(self, X: Floats) -> Floats:
        linear_predictor = self.coefficients_[0] + X[:, self.columns_] @ self.coefficients_[1:]
        return logit.derivatives(
            self.link, linear_predictor, np.zeros((len(X), len(self.classes_)))
        )[0]
