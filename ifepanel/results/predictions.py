"""The results' predictions, and what is measured on the outcome's scale."""

from typing import Any

import numpy as np
import pandas as pd

from ifepanel._errors import check_choice
from ifepanel._runtime import one_blas_thread
from ifepanel._typing import Array
from ifepanel.analysis import prediction
from ifepanel.analysis.effects import estimated_effects
from ifepanel.analysis.fit import Fit
from ifepanel.analysis.goodness import goodness
from ifepanel.analysis.margins import Request, effects_by_row, partial_effects
from ifepanel.analysis.uncertainty import prediction_errors
from ifepanel.losses.linear import LinearLoss
from ifepanel.panel.namespace import caller_namespace, resolve
from ifepanel.results.margins import EffectsByRow, MarginalEffects
from ifepanel.results.summary import critical_value


class Prediction:
    """Predictions with their uncertainty, from `IFEResults.get_prediction`.

    Attributes
    ----------
    predicted, se : Series
        Also under statsmodels' other names, ``predicted_mean`` and ``se_mean``.
    """

    def __init__(self, fit: Fit, rows: prediction.Rows, which: str) -> None:
        self._fit, self._rows, self._which = fit, rows, which
        values = prediction.predict_at(fit, rows.x, rows.pi, which)
        errors, self._index_errors = prediction_errors(fit, rows, which)
        self.predicted = self.predicted_mean = pd.Series(values, rows.labels)
        self.se = self.se_mean = pd.Series(errors, rows.labels)

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False) -> Array:
        """Return a lower and an upper end for each row, which stay within the outcome's range.

        Parameters
        ----------
        alpha : float
            Intervals have level 1 − alpha.
        obs : bool
            Whether to cover a new outcome, and not its mean. That takes normal errors of one
            variance, so it is for `IFELinear` without `weights`.
        """
        fit, rows, errors = self._fit, self._rows, self._index_errors
        if obs and not self._has_noise():
            raise ValueError("Only IFELinear without weights has an interval for a new outcome.")
        if obs:
            df_resid = fit.record.coverage.df_resid(fit.record.optimum)
            errors = np.sqrt(errors**2 + fit.record.deviance / df_resid)
        margin = critical_value(alpha, fit.df) * errors
        with np.errstate(over="ignore"):
            ends = [
                prediction.predict_at(fit, rows.x, rows.pi + m, self._which)
                for m in (-margin, margin)
            ]
        return np.sort(np.column_stack(ends), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions, their errors and 1 − `alpha` intervals, named as for a GLM."""
        columns = {"mean": self.predicted.to_numpy(), "mean_se": self.se.to_numpy()}
        for name in ["mean"] + ["obs"] * self._has_noise():
            ends = self.conf_int(alpha, obs=name == "obs").T
            columns |= {f"{name}_ci_lower": ends[0], f"{name}_ci_upper": ends[1]}
        return pd.DataFrame(columns, self._rows.labels)

    def _has_noise(self) -> bool:
        return (
            isinstance(self._fit.loss, LinearLoss) and "weights" not in self._fit.sample.spec.extras
        )

    def __repr__(self) -> str:
        return repr(self.summary_frame())


class Predicting:
    _fit: Fit

    @property
    def estimated_effects(self) -> pd.Series:
        """π by row: the constant, the effects and slopes, and λ'f, without the offset."""
        return estimated_effects(self._fit)

    @property
    def fittedvalues(self) -> pd.Series:
        """The predicted outcome by row, as in a GLM: a probability, a mean or a quantile."""
        return self.predict()

    @property
    def resid_response(self) -> pd.Series:
        """The outcome less `fittedvalues`."""
        return self._fit.sample.panel.y - self.fittedvalues

    def predict(
        self,
        exog: pd.DataFrame | None = None,
        which: str = "mean",
        *,
        offset: Any = None,
        exposure: Any = None,
        transform: bool = True,
    ) -> pd.Series:
        """Predict for the rows of the fit, or for new rows and missing cells.

        Parameters
        ----------
        exog : DataFrame, optional
            Rows with the formula's variables and the panel ids. ``lag()`` looks for earlier
            periods here, then in the fitted data.
        which : {"mean", "linear"}
            The outcome's mean (or quantile), or the index x'θ + π.
        offset, exposure : str, Series or array, optional
            For the new rows. A column that the model was given by name is read again.
        transform : bool
            Must be true: the rows always pass through the formula.

        Returns
        -------
        Series
            On the rows' index. An entity, period or category that the fit did not see gives NaN
            and a warning.
        """
        namespace = _namespace_for(self._fit, exog, transform)
        extras = {"offset": offset, "exposure": exposure}
        return prediction.predict(self._fit, exog, which, extras, namespace)

    @property
    def resid(self) -> pd.Series:
        """The same as `resid_response`."""
        return self.resid_response

    @property
    def llnull(self) -> float:
        """The log-likelihood of a constant alone, beside any offset, on the rows of the fit."""
        return self._statistic("llnull")

    @property
    def prsquared(self) -> float:
        """McFadden's 1 − `llf` / `llnull`; for a quantile, the share of the check loss explained.

        The effects count as explanation, so every further factor raises it.
        """
        return self._statistic("prsquared")

    @property
    def rsquared(self) -> float:
        """For `IFELinear`, the share of the variance that regressors and effects explain."""
        return self._statistic("rsquared")

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for the number of slopes and effects."""
        return self._statistic("rsquared_adj")

    def _statistic(self, name: str) -> float:
        if self._fit.sample.data is None and self._fit.record.goodness is None:
            raise AttributeError(f"{name} needs the data, which were removed. Fit the model again.")
        with one_blas_thread():
            found = goodness(self._fit)
        if name not in found:
            others = f"It has {', '.join(found)}." if found else "Compare fits by llf."
            raise AttributeError(
                f"This fit of {self._fit.sample.family.name} has no {name}. {others}"
            )
        return found[name]

    def get_prediction(
        self,
        exog: pd.DataFrame | None = None,
        which: str = "mean",
        *,
        offset: Any = None,
        exposure: Any = None,
        transform: bool = True,
    ) -> Prediction:
        """Predict as `predict` does, with standard errors and intervals.

        They allow for the estimated slopes, loadings, factors and additive effects, follow
        `cov_type`, and take the rank as known. They need the data of the fit.

        Returns
        -------
        Prediction
            With ``predicted``, ``se``, ``conf_int()`` and ``summary_frame()``.
        """
        check_choice("which", which, ("mean", "linear"))
        namespace = _namespace_for(self._fit, exog, transform)
        extras = {"offset": offset, "exposure": exposure}
        with one_blas_thread():
            rows = prediction.rows_to_predict(self._fit, exog, extras, namespace)
            return Prediction(self._fit, rows, which)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = True,
        count: bool = False,
        *,
        by: Any = None,
    ) -> Any:
        """Return average partial effects over the rows of the fit, by variable.

        Squares and interactions move with their variable. If the fit is bias-corrected, so are the
        effects. Standard errors follow `cov_type`, allow for the estimated effects, and take the
        sample's regressors and effects as given.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            The regressors' values: each row's own, or one for all. Every row keeps its own effects
            and offset. "all" gives each row's effect in ``margeff``, without standard errors.
        method : {"dydx", "eyex", "dyex", "eydx"}
            A derivative, an elasticity, or the change in y for one in log x, or in log y for one
            in x. A discrete change stays a change from 0 to 1.
        atexog : dict, optional
            Values at which to hold some variables, by name. They go before `at`.
        dummy : bool
            Whether 0/1 variables and categories get discrete changes, not derivatives. Unlike in
            statsmodels, they do by default.
        count : bool
            Whether a variable of counts gets half the change from x − 1 to x + 1.
        by : str, Series or array, optional
            A column, "entity" or "time". Each group gets its own averages, and its own means or
            medians.

        Returns
        -------
        MarginalEffects
        """
        namespace = resolve(self._fit.sample.spec.namespace, caller_namespace(0))
        request = Request(at, method, atexog, bool(dummy), bool(count), by)
        with one_blas_thread():
            if isinstance(at, str) and at == "all":
                return EffectsByRow(effects_by_row(self._fit, request, namespace))
            return MarginalEffects(
                self._fit, request, partial_effects(self._fit, request, namespace)
            )


def _namespace_for(fit: Fit, exog: Any, transform: bool) -> dict[str, Any]:
    """Return the names that the formula needs on new rows, seen from where the user called."""
    if exog is None:
        return {}
    if not transform:
        raise ValueError("transform=False is not available: pass the rows with their ids.")
    return resolve(fit.sample.spec.namespace, caller_namespace(1))
