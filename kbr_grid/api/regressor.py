"""Both methods as a scikit-learn estimator, without depending on scikit-learn."""

from __future__ import annotations

from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from kbr_grid.adapters.unused_covariates import warn_of_unused
from kbr_grid.estimator import input_checks as check
from kbr_grid.estimator.input_checks import as_points, as_values, column_names, scikit_learn_class
from kbr_grid.estimator.pickle_versions import FORMAT_VERSION, migrate
from kbr_grid.methods.settings import Settings

if TYPE_CHECKING:
    from kbr_grid.estimator.fitting import Fitted

_DEFAULTS = {"method": None, "theta": None, "order": None, "search": None, "seed": 0, "robust": False}


class NotFittedError(ValueError, AttributeError):
    """Stands in for scikit-learn's error of the same name."""


class KineticRegressor:
    """Self-tuning kriging, or the paper's kinetic regularization, for scattered points in any number of dimensions.

    It follows scikit-learn's conventions, so `clone`, `cross_val_score`, grid searches and pipelines work.
    Distances are Euclidean and `X` is not rescaled: bring columns in different units to one scale first. For
    stations in latitude and longitude use `kbr_grid.grid`. Samples at one place are averaged.

    Parameters
    ----------
    method : {"auto", "paper"}, optional
        "auto" is moving-neighbourhood ordinary kriging, with a covariance fitted to the samples. "paper" is the
        paper's Algorithm 1, with θ picked on an 80:20 split and the final estimate made from all samples. The default
        is "auto", or "paper" if `theta`, `order` or `search` is given.
    theta : float, optional
        The kernel's variance, in the units of `X` squared. By default it is searched for.
    order : {0, 1, 2}, optional
        The highest moment matched. The default is 2.
    search : {"entropy", "gradient"}, optional
        How θ is found: along the candidates of the max-entropy iteration (the default), or by conjugate gradient
        on log θ, which takes several times as long.
    seed : int, default 0
        Decides which samples are held out.
    robust : bool, default False
        Leave out the samples that their neighbours contradict. It needs "auto".

    Attributes
    ----------
    theta_ : float
        The θ in use. Under "auto" it only summarises the covariance's widths, and is no value for `theta`.
    held_out_rmse_ : float
        The error on held-out samples, in the units of `y`. NaN if `theta` was given or samples were too few.
    report_ : dict
        What was chosen: "method", "samples" and, for "paper", "order", "d_typ" and "tried", the (θ, error) of each
        step of the search. For "auto" it has the entries of `kbr_grid.explain`, with "covariate_effect_0" and so on.
        With `robust`, "outliers" is their number.
    outliers_ : ndarray of shape (n,)
        True for the rows of `X` that `robust` left out.
    n_features_in_ : int
        The number of dimensions.
    feature_names_in_ : ndarray
        The column names, if `X` was a table with such names.

    Examples
    --------
    >>> import numpy as np
    >>> from kbr_grid import KineticRegressor
    >>> X = np.random.default_rng(0).random((1000, 3))
    >>> y = X[:, 0] + 2 * X[:, 1] * X[:, 2]
    >>> KineticRegressor().fit(X, y).predict([[0.5, 0.5, 0.5]]).round(1)
    array([1.])
    >>> KineticRegressor(theta=0.01, order=1).fit(X, y).theta_
    0.01
    """

    theta_: float
    held_out_rmse_: float
    report_: dict[str, Any]
    outliers_: np.ndarray
    n_features_in_: int
    feature_names_in_: np.ndarray
    _fitted: Fitted

    def __init__(
        self,
        method: Literal["auto", "paper"] | None = None,
        *,
        theta: float | None = None,
        order: int | None = None,
        search: Literal["entropy", "gradient"] | None = None,
        seed: int = 0,
        robust: bool = False,
    ) -> None:
        self.method = method
        self.theta = theta
        self.order = order
        self.search = search
        self.seed = seed
        self.robust = robust

    def fit(
        self, X: ArrayLike, y: ArrayLike, *, covariates: ArrayLike | None = None, sample_error: ArrayLike | None = None
    ) -> Self:
        """Learn from samples.

        Parameters
        ----------
        X : array_like of shape (n, D)
            The samples' positions.
        y : array_like of shape (n,)
            Their values. Neither array may hold NaN.
        covariates : array_like of shape (n, k) or (n,), optional
            Other quantities that are known at the samples and at the points to predict, such as height. They become
            drift terms of the kriging. NaN marks one that is missing.
        sample_error : float or array_like of shape (n,), optional
            Each sample's known standard deviation, in the units of `y`. Noise beyond it is still fitted.

        Returns
        -------
        KineticRegressor
            This regressor.
        """
        from kbr_grid.estimator.fitting import Fitted, Training
        from kbr_grid.pipeline.outlier_warning import OutlierWarning

        settings = self._checked_settings()
        if settings.method == "paper" and not (covariates is None and sample_error is None):
            raise ValueError(
                "covariates and sample_error are terms of the kriging system, and the paper's method has none such. "
                'Leave them out, or use method="auto" without theta, order and search.'
            )
        points = as_points(X)
        values = as_values(y, len(points))
        known = check.as_sample_error(sample_error, len(points)), check.as_covariates(covariates, len(points))
        training = Training(points, values, *known)
        self.outliers_ = training.outliers() if settings.robust else np.zeros(len(points), bool)
        if self.outliers_.any():
            training = training.pick(~self.outliers_)
        warning = OutlierWarning.of(settings, "y", has_transform=False)
        self._fitted = Fitted.of(Training(*check.merge_duplicates(*training)), settings, warning)
        self.report_ = self._fitted.report()
        names = column_names(covariates)
        columns = [f"column {k}" for k in range(training.covariates.shape[1])]
        warn_of_unused(self.report_, columns if names is None else list(names), "the fit")
        if settings.robust:
            self.report_["outliers"] = int(self.outliers_.sum())
        self.theta_ = float(self.report_.pop("theta"))
        self.held_out_rmse_ = float(self.report_.pop("held_out_rmse"))
        self.n_features_in_ = points.shape[1]
        self._covariate_names = column_names(covariates)
        vars(self).pop("feature_names_in_", None)
        if (names := column_names(X)) is not None:
            self.feature_names_in_ = names
        return self

    @overload
    def predict(
        self, X: ArrayLike, return_std: Literal[False] = False, *, covariates: ArrayLike | None = None
    ) -> np.ndarray: ...
    @overload
    def predict(
        self, X: ArrayLike, return_std: Literal[True], *, covariates: ArrayLike | None = None
    ) -> tuple[np.ndarray, np.ndarray]: ...
    def predict(
        self, X: ArrayLike, return_std: bool = False, *, covariates: ArrayLike | None = None
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Estimate the values at new points. Outside the samples' hull the estimate is bounded, not extrapolated.

        Parameters
        ----------
        X : array_like of shape (m, D)
            The points.
        return_std : bool, default False
            Also return each estimate's standard error, in the units of `y`. It is for a new reading, noise and all.
            "paper" has no model of its error, so the first such call fits that of "auto" as well.
        covariates : array_like of shape (m, k) or (m,), optional
            Needed if `fit` was given some. Where one is NaN, the estimate does without it.

        Returns
        -------
        ndarray of shape (m,), or a pair of them
        """
        queries = self._checked_queries(X)
        table = self._checked_covariates(covariates, len(queries))
        if not len(queries):
            return (np.empty(0), np.empty(0)) if return_std else np.empty(0)
        estimate, std = self._fitted.predict(queries, table, bool(return_std))
        return (estimate, std) if return_std else estimate

    def sample_y(
        self,
        X: ArrayLike,
        n_samples: int = 1,
        random_state: int | np.random.RandomState | np.random.Generator | None = 0,
        *,
        covariates: ArrayLike | None = None,
    ) -> np.ndarray:
        """Draw equally likely sets of values at new points, by conditional simulation. It needs "auto".

        Each set has the mean and the standard deviation of ``predict(X, return_std=True)``, noise included, and its
        errors are correlated from point to point.

        Parameters
        ----------
        X : array_like of shape (m, D)
            The points.
        n_samples : int, default 1
            The number of sets. With an integer `random_state`, a set depends neither on this nor on the other points.
        random_state : int, RandomState, Generator or None, default 0
            Selects the draws. None gives new ones at each call.
        covariates : array_like of shape (m, k) or (m,), optional
            As for `predict`.

        Returns
        -------
        ndarray of shape (m, n_samples)
        """
        queries = self._checked_queries(X)
        table = self._checked_covariates(covariates, len(queries))
        if isinstance(n_samples, bool) or not isinstance(n_samples, Integral) or n_samples < 1:
            raise ValueError(f"n_samples must be a positive whole number, such as 20, not {n_samples!r}.")
        if self._fitted.settings.method == "paper":
            raise ValueError(
                "sample_y draws from the kriging's covariance, and the paper's method has none. "
                'Fit again with method="auto", without theta, order and search.'
            )
        if random_state is None:
            random_state = np.random.default_rng()
        if isinstance(random_state, np.random.RandomState | np.random.Generator):
            random_state = int.from_bytes(random_state.bytes(8), "little")
        if not isinstance(random_state, Integral):
            raise ValueError(f"random_state must be an integer, a NumPy generator or None, not {random_state!r}.")
        if not len(queries):
            return np.empty((0, n_samples))
        return self._fitted.simulate(queries, table, int(random_state), int(n_samples)).T

    def score(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None, *, covariates: ArrayLike | None = None
    ) -> float:
        """Return the coefficient of determination R² of the estimates at `X` against `y`.

        Parameters
        ----------
        X, covariates : array_like
            As for `predict`.
        y : array_like of shape (m,)
            The true values.
        sample_weight : array_like of shape (m,), optional
            The weight of each point in the score.
        """
        estimate = self.predict(X, covariates=covariates)
        truth = as_values(y, len(estimate))
        weights = None if sample_weight is None else as_values(sample_weight, len(truth), "sample_weight")
        mean_square = np.average((estimate - truth) ** 2, weights=weights)
        if np.ptp(truth) == 0:  # scikit-learn scores a constant truth as 1 or 0.
            return float(np.allclose(estimate, truth, rtol=1e-12, atol=0))
        return float(1 - mean_square / np.average((truth - np.average(truth, weights=weights)) ** 2, weights=weights))

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments, by name."""
        return {name: getattr(self, name) for name in _DEFAULTS}

    def set_params(self, **params: Any) -> Self:
        """Change the constructor's arguments. They take effect at the next `fit`."""
        if unknown := sorted(params.keys() - _DEFAULTS.keys()):
            raise ValueError(f"Invalid parameter {unknown[0]!r} for KineticRegressor. Choose from {list(_DEFAULTS)}.")
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        given = [f"{key}={value!r}" for key, value in self.get_params().items() if repr(value) != repr(_DEFAULTS[key])]
        return f"{type(self).__name__}({', '.join(given)})"

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), "format_version": FORMAT_VERSION}
        if self.__sklearn_is_fitted__():
            state["_fitted"] = self._fitted.stored()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        from kbr_grid.estimator.fitting import Fitted

        state = migrate(state)
        if "_fitted" in state:
            state["_fitted"] = Fitted.restored(state["_fitted"])
        vars(self).update(state)

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import RegressorTags, Tags, TargetTags  # Only scikit-learn calls this method.

        return Tags(estimator_type="regressor", target_tags=TargetTags(required=True), regressor_tags=RegressorTags())

    _estimator_type = "regressor"  # scikit-learn before 1.6 reads this in place of the tags.

    def _checked_settings(self) -> Settings:
        def is_a(value: Any, kind: type) -> bool:
            return isinstance(value, kind) and not isinstance(value, bool)

        if self.method not in (None, "auto", "paper"):
            raise ValueError(f'method must be "auto" or "paper", not {self.method!r}.')
        if self.theta is not None and not (is_a(self.theta, Real) and 0 < self.theta < np.inf):
            raise ValueError(f"theta is a variance: pass a positive number, or None to search, not {self.theta!r}.")
        if self.order is not None and not (is_a(self.order, Integral) and 0 <= self.order <= 2):
            raise ValueError(f"order must be 0, 1 or 2, not {self.order!r}.")
        if self.search not in (None, "entropy", "gradient"):
            raise ValueError(f'search must be "entropy" or "gradient", not {self.search!r}.')
        if not is_a(self.seed, Integral):
            raise ValueError(f"seed must be an integer, not {self.seed!r}.")
        given = [name for name in ("theta", "order", "search") if getattr(self, name) is not None]
        if given and self.method == "auto":
            raise ValueError(f'method="auto" makes its own choices. Drop {" and ".join(given)}, or use method="paper".')
        if not isinstance(self.robust, bool | np.bool_):
            raise ValueError(f"robust must be True or False, not {self.robust!r}.")
        if self.robust and (given or self.method == "paper"):
            raise ValueError(
                "robust judges samples by the kriging's standard error, and the paper's method has none. "
                'Leave it out, or use method="auto" without theta, order and search.'
            )
        return Settings(
            method=self.method or ("paper" if given else "auto"),
            theta=None if self.theta is None else float(self.theta),
            order=2 if self.order is None else int(self.order),
            search=self.search or "entropy",
            seed=int(self.seed),
            robust=bool(self.robust),
        )

    def _checked_covariates(self, covariates: ArrayLike | None, count: int) -> np.ndarray:
        table = check.as_covariates(covariates, count)
        fitted = self._fitted.training.covariates.shape[1]
        if table.shape[1] != fitted:
            raise ValueError(
                f"fit was given {fitted} covariate(s), and this call {table.shape[1]}. Pass the same ones as "
                "covariates=, with NaN where one is missing."
            )
        names, before = column_names(covariates), getattr(self, "_covariate_names", None)
        if names is not None and before is not None and list(names) != list(before):
            raise ValueError(f"covariates has columns {list(names)}, not {list(before)}. Select those, in that order.")
        return table

    def _checked_queries(self, X: ArrayLike) -> np.ndarray:
        if not self.__sklearn_is_fitted__():
            error = scikit_learn_class("NotFittedError", NotFittedError)
            raise error("This KineticRegressor is not fitted yet. Call fit(X, y) first.")
        names, fitted = column_names(X), getattr(self, "feature_names_in_", None)
        if names is not None and fitted is not None and list(names) != list(fitted):
            raise ValueError(
                f"The feature names should match those that were passed during fit: X has columns {list(names)}, "
                f"not {list(fitted)}. Select those, in that order."
            )
        queries = as_points(X)
        if queries.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {queries.shape[1]} features, but KineticRegressor is expecting {self.n_features_in_} features "
                "as input. Pass the columns that it was fitted on."
            )
        return queries


KineticRegressor.__module__ = "kbr_grid"  # Pickles then name the public class, wherever its file is.
