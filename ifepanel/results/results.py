"""The results object: its estimates, and what is fitted or tested from it."""

import copy
from collections.abc import Iterable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodResultsWrapper

from ifepanel._runtime import one_blas_thread
from ifepanel.analysis.correction import jackknifed
from ifepanel.analysis.delta import delta_method
from ifepanel.analysis.diagnostics import warn
from ifepanel.analysis.effects import label_effects
from ifepanel.analysis.fit import Fit
from ifepanel.analysis.goodness import without_data
from ifepanel.analysis.other_covariance import with_covariance
from ifepanel.analysis.sensitivity import sensitivity
from ifepanel.analysis.specification import diagnose
from ifepanel.analysis.treatment import TreatmentAnalysis
from ifepanel.results.contract import InheritedResults
from ifepanel.results.diagnosis import Diagnosis
from ifepanel.results.display import Displaying
from ifepanel.results.estimates import Estimates
from ifepanel.results.model_view import model_showing
from ifepanel.results.summary import check_alpha
from ifepanel.results.treatment import TreatmentEffects
from ifepanel.storage.format import write_fit


class IFEResults(Displaying, InheritedResults):
    """A fitted panel model with interactive fixed effects.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The estimates after the bias correction. The constant is not among them.
    params_uncorrected : Series
        The second step, with the ridge's effect undone.
    params_nnr : Series
        The nuclear-norm first step. With ``n_factors=0`` and no `nu`, the fit without factors.
    constant : float
        The level of the index. It has no standard error, because factors can mimic it.
    n_factors : int
    loadings, factors : DataFrame
        Fitted at `params`, with F'F/T = I and Λ'Λ/N diagonal and descending. Signs make the
        cubes of each factor's loadings sum to a positive number.
    entity_effects, time_effects : Series or None
        Additive effects, with mean zero.
    entity_slopes, time_slopes : DataFrame or None
        Each entity's and each period's own slopes. The first group is the reference, and what
        either side could hold, such as a common trend, is given to the periods.
    singular_values : Series
        Those of the first step's Π, padded with zeros up to `n_factors`.
    rank_selection : DataFrame
        The evidence behind the rank; empty if it was given.
    nu, ridge : float
        The penalties of the first and the second step.
    llf, deviance, aic, bic : float
        At the second step's optimum (for `robust`, at its estimates), without the ridge. The
        criteria count the effects, rank models alike in any units, and are NaN where there is no
        likelihood.
    scale : float
        The residual variance of `IFELinear`, and one otherwise.
    omitted : list of str
        The columns that their coding made redundant, such as an event study's reference.
    nobs, n_entities, n_periods, df_model, df_resid : int
    converged : bool
        False if any loop failed to converge or any index ran off.
    mle_retvals : dict
        The solver's report, with a table of the ``"starts"`` and one of the jackknife's
        ``"halves"``.
    warnings : list of str
        The warnings of the fit, which the summary repeats.
    """

    def __init__(self, model: Any, fit: Fit) -> None:
        super().__init__(model, fit)
        record, coverage = fit.record, fit.record.coverage
        self.n_entities, self.n_periods = len(coverage.entities), len(coverage.periods)
        self.omitted = list(fit.sample.spec.design.omitted)
        self.cov_type = record.covariance_choice.kind
        self.cov_kwds = {"description": record.covariance_choice.description}
        self.n_factors, self.nu, self.ridge = record.optimum.rank, record.nu, record.ridge
        self.deviance, self.converged = record.deviance, record.converged
        self.warnings = [note.text for note in record.notes]
        self.mle_settings = {"optimizer": record.options["second_step"], **record.options}
        self.params_uncorrected, self.params_nnr = (
            fit.params("uncorrected"),
            fit.params("first step"),
        )
        effects = label_effects(fit)
        self.constant, self.entity_effects, self.time_effects = effects[:3]
        self.loadings, self.factors, self.entity_slopes, self.time_slopes = effects[3:]

    @property
    def singular_values(self) -> pd.Series:
        values = self._fit.record.singular_values
        values = np.pad(values, (0, max(self.n_factors - len(values), 0)))
        return pd.Series(values, pd.RangeIndex(1, len(values) + 1, name="component"))

    @property
    def rank_selection(self) -> pd.DataFrame:
        evidence = pd.DataFrame(self._fit.record.rank_evidence or {"rank": np.zeros(0)}).astype(
            {"rank": int}
        )
        if "nu" in evidence:
            return evidence.assign(chosen=np.isclose(evidence["nu"], self.nu, rtol=1e-9, atol=0))
        return evidence.assign(chosen=evidence["rank"] == self.n_factors).set_index("rank")

    @cached_property
    def mle_retvals(self) -> dict[str, Any]:
        record = self._fit.record

        def table(columns: dict[str, Any]) -> pd.DataFrame:
            columns = dict(columns)
            thetas = columns.pop("theta", [])
            params = [self._fit.report(theta)[0] for theta in thetas]
            names = columns.pop("name", [])
            estimates = pd.DataFrame(params, names, self._fit.sample.names)
            return pd.concat([pd.DataFrame(columns, names), estimates], axis=1)

        tables = {"starts": table(record.starts), "halves": table(record.halves)}
        return {"converged": self.converged, **record.solver, **tables}

    @property
    def dropped(self) -> pd.DataFrame:
        """The rows left out of the fit, on the data's index, with the ``reason`` for each."""
        return self._fit.sample.panel.dropped()

    def robust(self, *, disp: bool | str = "auto") -> Any:
        """Return results that allow for missed factors, serial correlation and feedback.

        The model is fitted again with controls for each regressor's own common components, so that
        a factor which the regressors resemble cannot pass for their effect. It is computed once,
        kept and saved with this fit. Errors are clustered by entity, unless the fit named another
        sandwich, and include the confounding that the controls may leave.

        Parameters
        ----------
        disp : bool or "auto"
            Whether to show progress.

        Returns
        -------
        IFEResults
            On the same coefficients. Its `estimated_effects` and predictions include the controls.
        """
        fit = self._with_robust(disp).robust or self._fit
        warn(fit.record.notes, 2)
        model = model_showing(copy.copy(self.model), fit)  # the first fit's model stays as it is
        return IFEResultsWrapper(type(self)(model, fit))

    def treatment_effects(self, *, inference: str = "auto") -> TreatmentEffects:
        """Compare the treated rows with what the fit to untreated rows predicts for them.

        The model must have been built with ``treatment=``. If the fit is bias-corrected, so are
        the effects. Errors allow for serial correlation whatever `cov_type` is; if that clusters
        on groups of entities, so do they.

        Parameters
        ----------
        inference : {"auto", "analytic", "placebo"}
            "auto" uses a clustered sandwich for an average over ten treated clusters or more,
            and placebos for one over fewer, or one that a few of them dominate. A single cluster
            always gets placebos.

        Returns
        -------
        TreatmentEffects
        """
        with one_blas_thread():
            analysis = TreatmentAnalysis(self._fit, inference)
            notes = list(analysis.cautions())
        warn(notes, 2)
        return TreatmentEffects(analysis, notes)

    def jackknife(
        self, *, folds: int = 2, n_jobs: int | None = None, disp: bool | str = "auto"
    ) -> Any:
        """Return new results corrected by the split-panel jackknife, at the same rank.

        Parameters
        ----------
        folds : int
            The periods, and then the entities, are split into this many blocks, and each is left
            out in turn. Two is the paper's half panels; more overshoot less, and cost more fits.
        n_jobs : int, optional
            Workers for the subpanels; by default those of the fit.
        disp : bool or "auto"
            Whether to show progress.
        """
        with one_blas_thread(), self._progress(disp, "jackknife"):
            fit = jackknifed(self._fit, folds, n_jobs)
        warn(fit.record.correction_notes, 2)
        return IFEResultsWrapper(type(self)(self.model, fit))

    def compare_corrections(self) -> pd.DataFrame:
        """Return the first-step, uncorrected, analytical and jackknife estimates side by side."""
        full = self._fit if "jackknife" in self._fit.record.estimates else fit_of(self.jackknife())
        columns = {name: full.params(name) for name in full.record.estimates}
        return pd.DataFrame({**columns, "std err": self.bse}, self._fit.sample.names)

    def rank_sensitivity(
        self, ranks: Iterable[int] | None = None, ridges: Iterable[float] | None = None
    ) -> pd.DataFrame:
        """Fit again at other ranks, and at this rank with other ridges.

        Parameters
        ----------
        ranks : list of int, optional
            By default zero to two more than `n_factors`, as far as the panel allows.
        ridges : list of float, optional
            By default half, three times and ten times `ridge`.

        Returns
        -------
        DataFrame
            A row for each (n_factors, ridge), with the estimates, their standard errors as
            ``se(name)``, and ``llf``, ``nobs`` and ``converged``.
        """
        with one_blas_thread(), self._progress("auto", "sensitivity"):
            return sensitivity(self._fit, ranks, ridges)

    def diagnose(self, alpha: float = 0.05) -> Diagnosis:
        """Test what the fit assumes, and give a verdict on each test.

        The five null hypotheses are that entity and time effects would do without factors; that
        the residuals are independent across entities; that they are not serially correlated; that
        all entities have the same slopes; and that the regressors do not respond to the outcome.

        Parameters
        ----------
        alpha : float
            The level of the verdicts.

        Returns
        -------
        Diagnosis
            With ``pvalues``, ``as_frame()`` and the forms of a summary.
        """
        check_alpha(alpha)
        with one_blas_thread(), self._progress("auto", "diagnose"):
            return Diagnosis(diagnose(self._fit, alpha), alpha)

    def delta_method(self, function: Any) -> Estimates:
        """Estimate a smooth function of the parameters, such as a long-run effect.

        Parameters
        ----------
        function : callable or dict of callables
            It takes `params` as a Series, as in ``lambda b: b["x"] / (1 - b["lag(y)"])``, and
            returns a number, an array or a dict. The keys of a dict name the results.

        Returns
        -------
        Estimates
            With ``params``, ``bse``, ``conf_int()`` and ``summary()``. A function that is far from
            linear within its interval draws a warning.
        """
        values, covariance, notes = delta_method(self._fit, function)
        warn(notes, 2)
        return Estimates(self._fit, values, covariance, notes)

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **kwargs: Any
    ) -> Any:
        """Return new results with the same estimates and another covariance, without a refit.

        Only the errors change. For estimates that allow for missed factors, see `robust`.

        Parameters
        ----------
        cov_type, use_t
            As in ``fit``.
        **kwargs
            What ``fit`` takes in `cov_kwds`, such as ``groups="state"``.
        """
        keywords = {**(kwargs.pop("cov_kwds", None) or {}), **kwargs}
        with one_blas_thread():
            fit = with_covariance(self._fit, cov_type, keywords, use_t)
        known = {note.subject for note in self._fit.record.notes}
        warn([note for note in fit.record.notes if note.subject not in known], 2)
        return IFEResultsWrapper(type(self)(self.model, fit))

    def remove_data(self) -> None:
        """Forget the rows. Tables, tests, factors and `predict` on new rows keep working."""
        self._fit = without_data(self._fit)
        self.model = model_showing(self.model, self._fit)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results as plain data, for `ifepanel.load`.

        Parameters
        ----------
        fname : path or binary file
            An existing file is replaced only once the new one is complete.
        remove_data : bool
            Whether to leave the rows out of the file. This object keeps them.
        """
        write_fit(without_data(self._fit) if remove_data else self._fit, fname)


class IFEResultsWrapper(LikelihoodResultsWrapper):
    """Puts the parameters' names on the arrays of `IFEResults`, as statsmodels does."""

    _wrap_attrs: ClassVar = dict.fromkeys(
        ("params", "bse", "tvalues", "pvalues", "params_uncorrected", "params_nnr"), "columns"
    ) | {"normalized_cov_params": "cov"}
    _wrap_methods: ClassVar = {"conf_int": "columns"}

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance of `params`, or with statsmodels' arguments a part of it."""
        covariance = self._results.cov_params(*args, **kwargs)
        return covariance if args or kwargs else self.model.data.wrap_output(covariance, "cov")

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """See `IFEResults.save`."""
        self._results.save(fname, remove_data)

    @classmethod
    def load(cls, fname: Any) -> None:
        """Not available: use `ifepanel.load`."""
        IFEResults.load(fname)

    def __copy__(self) -> Any:
        return type(self)(copy.copy(self._results))

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return type(self)(copy.deepcopy(self._results, memo))

    def __setattr__(self, name: str, value: Any) -> None:
        # statsmodels' wrapper would keep use_t to itself, where no test reads it.
        object.__setattr__(self._results if name == "use_t" else self, name, value)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def fit_of(results: Any) -> Fit:
    return results._fit


wrapper.populate_wrapper(IFEResultsWrapper, IFEResults)
