"""The members that results inherit from statsmodels, made to mean here what they mean there."""

import copy
from typing import Any

import numpy as np
import patsy
from statsmodels.base.model import LikelihoodModelResults

from ifepanel.analysis.fit import Fit
from ifepanel.losses.linear import LinearLoss


class InheritedResults(LikelihoodModelResults):
    _fit: Fit
    model: Any

    def __init__(self, model: Any, fit: Fit) -> None:
        self._fit, record = fit, fit.record
        df_resid, scale = record.coverage.df_resid(record.optimum), 1.0
        if isinstance(fit.loss, LinearLoss) and record.deviance > 0:
            scale = record.deviance / df_resid
        classical = fit.covariance
        if record.covariance_choice.kind != "nonrobust":
            self.cov_params_default = fit.covariance
        if record.covariance_choice.kind != "nonrobust" and record.controls is None:
            jacobian = fit.report(fit.natural())[1]
            inverse = record.solver["dispersion"] * record.inverse_information
            classical = jacobian @ inverse @ jacobian.T
        super().__init__(model, fit.params(), classical / scale, scale)
        self.nobs, self.df_resid = record.coverage.nobs, df_resid
        self.df_model = self.nobs - df_resid - bool(record.coverage.n_effects)
        if record.covariance_choice.df is not None:
            self.df_resid_inference = record.covariance_choice.df

    @property
    def use_t(self) -> bool:
        """Whether tests use Student's t. Setting it changes every table of these results."""
        return self._fit.record.covariance_choice.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        choice = self._fit.record.covariance_choice._replace(use_t=bool(value))
        self._fit = self._fit.changed(covariance_choice=choice)

    @property
    def aic(self) -> float:
        return self._criterion(2)

    @property
    def bic(self) -> float:
        return self._criterion(np.log(self.nobs))

    def _criterion(self, price: float) -> float:
        return float(price * (self.nobs - self.df_resid) - 2 * self._fit.criteria_llf)

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, invcov: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        """Test linear constraints jointly, with the arguments and results of statsmodels."""
        if invcov is None:
            # statsmodels would take a constraint in small units for a redundant one.
            given = patsy.DesignInfo(self.model.exog_names).linear_constraint(r_matrix)
            variances = np.diag(self.cov_params(r_matrix=given.coefs, cov_p=cov_p))[:, None]
            unit = np.sqrt(np.where(variances > 0, variances, 1))
            r_matrix = given.coefs / unit, given.constants / unit
        return super().wald_test(r_matrix, cov_p, invcov, *args, **kwargs)

    @classmethod
    def load(cls, fname: Any) -> None:
        """Not available: use `ifepanel.load`."""
        raise NotImplementedError("Open saved results with ifepanel.load.")

    # A copy must not pass through a file, as a pickle does: it would lose the formula's functions.
    def __copy__(self) -> Any:
        twin: Any = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        twin = self.__copy__()
        memo |= {id(self): twin, id(self._fit): self._fit, id(self.model): copy.copy(self.model)}
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin
