"""The results object."""

import copy
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodResultsWrapper
from statsmodels.stats.contrast import WaldTestResults

from ifepanel._runtime import one_blas_thread, progress, threads
from ifepanel._typing import Array
from ifepanel.analysis import prediction
from ifepanel.analysis.correction import jackknifed
from ifepanel.analysis.diagnostics import warn
from ifepanel.analysis.effects import estimated_effects, label_effects
from ifepanel.analysis.fit import Fit
from ifepanel.analysis.margins import partial_effects
from ifepanel.analysis.robust import with_robust
from ifepanel.analysis.sensitivity import sensitivity
from ifepanel.analysis.treatment import TreatmentAnalysis
from ifepanel.panel.namespace import caller_namespace, resolve
from ifepanel.results import plots
from ifepanel.results.contract import InheritedResults
from ifepanel.results.margins import MarginalEffects
from ifepanel.results.model_view import model_showing
from ifepanel.results.summary import (
    Summary,
    Summary2,
    beside_robust,
    estimates_frame,
    reference,
    summary_parts,
)
from ifepanel.results.treatment import TreatmentEffects
from ifepanel.storage.format import write_fit


class IFEResults(InheritedResults):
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
        At the second step's optimum, without the ridge. The criteria count the effects, rank
        models alike in any units, and are NaN where there is no likelihood.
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
    def llf(self) -> float:
        return self._fit.record.llf

    @property
    def bse(self) -> Array:
        return self._fit.errors

    @property
    def pvalues(self) -> Array:
        # A row on a boundary rejects nothing, and stargazer would give a NaN three stars.
        return np.where(
            self._fit.on_boundary, 1.0, 2 * reference(self._fit.df).sf(np.abs(self.tvalues))
        )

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
        if not transform and exog is not None:
            raise ValueError("transform=False is not available: pass the rows with their ids.")
        namespace = (
            {} if exog is None else resolve(self._fit.sample.spec.namespace, caller_namespace(0))
        )
        extras = {"offset": offset, "exposure": exposure}
        return prediction.predict(self._fit, exog, which, extras, namespace)

    def get_margeff(self, *, dummy: bool = True) -> MarginalEffects:
        """Return average partial effects over the rows of the fit, by variable.

        Squares and interactions move with their variable. If the fit is bias-corrected, so are the
        effects. Standard errors follow `cov_type`, allow for the estimated effects, and take the
        sample's regressors and effects as given.

        Parameters
        ----------
        dummy : bool
            Whether 0/1 variables and categories get discrete changes, not derivatives.

        Returns
        -------
        MarginalEffects
        """
        namespace = resolve(self._fit.sample.spec.namespace, caller_namespace(0))
        with one_blas_thread():
            return MarginalEffects(*partial_effects(self._fit, dummy, namespace))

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
        return IFEResultsWrapper(type(self)(self.model, fit))

    def _progress(self, disp: bool | str, label: str) -> Any:
        """Show progress as asked, or for "auto" as the fit did."""
        return progress(self._fit.options.disp if disp == "auto" else disp, label)

    def _with_robust(self, disp: bool | str) -> Fit:
        n_jobs = self._fit.options.n_jobs
        with one_blas_thread(), threads(n_jobs), self._progress(disp, "robust"):
            self._fit = with_robust(self._fit)
        return self._fit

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

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear constraints one by one, as statsmodels does; on a boundary, give NaN."""
        test = super().t_test(r_matrix, cov_p=cov_p, use_t=use_t)
        if np.any(test.sd == 0):
            fixed = np.reshape(test.sd == 0, np.shape(test.tvalue))
            for name in ("sd", "tvalue", "statistic", "pvalue"):
                values = getattr(test, name)
                setattr(test, name, np.where(fixed.reshape(np.shape(values)), np.nan, values))
        return test

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term's columns jointly, and each further parameter, as statsmodels does."""
        terms, rows = self._fit.sample.names, np.eye(len(self.params))
        if self._fit.loss.has_index:
            terms[: len(self._fit.sample.spec.design.terms)] = self._fit.sample.spec.design.terms
        tests = [(term, rows[[own == term for own in terms]]) for term in dict.fromkeys(terms)]
        tests = [test for test in tests if len(test[1]) > skip_single]
        tests += [(part, rows[[part in term for term in terms]]) for part in combine_terms or ()]
        table = {}
        for name, constraint in [*tests, *(extra_constraints or ())]:
            if (
                isinstance(constraint, np.ndarray)
                and not (constraint @ ~self._fit.on_boundary).any()
            ):
                table[name] = (np.nan, np.nan, 0)
                continue
            test = self.wald_test(constraint, scalar=True)
            size = test.df_num if self.use_t else test.df_denom
            table[name] = (float(test.statistic), float(test.pvalue), int(size))
        columns = ["statistic", "pvalue", "df_constraint"]
        frame = pd.DataFrame.from_dict(table, orient="index", columns=columns)
        if self.use_t:
            frame["df_denom"] = self._fit.df
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=frame)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> None:
        """Not available: state the comparisons in `t_test`."""
        raise NotImplementedError('State the comparisons in t_test, as in "g[T.b] = g[T.c]".')

    def _summary_parts(
        self,
        yname: str | None,
        xname: Sequence[str] | None,
        title: str | None,
        alpha: float,
        robust: bool,
    ) -> tuple[Any, ...]:
        if xname is not None and len(xname) != len(self.params):
            raise ValueError(f"xname needs one name for each of {self._fit.sample.names}.")
        frame = estimates_frame(
            list(xname or self._fit.sample.names), self.params, self.bse, alpha, self._fit.df
        )
        title = title or f"{self._fit.sample.family.title} with Interactive Fixed Effects"
        tables, notes = summary_parts(self._fit, frame, type(self.model).__name__, yname)
        if robust and self._fit.loss.has_index and self._fit.sample.spec.design.names:
            try:
                fit = self._with_robust("auto") if self._fit.sample.data else self._fit
                tables, notes = beside_robust(fit, tables, notes, list(frame.index), alpha)
            except ValueError as error:
                notes.append(f"There are no robust rows. {error}")
        return title, tables, notes, frame

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        robust: bool = True,
    ) -> Summary:
        """Summarise the fit.

        Parameters
        ----------
        yname, xname, title : optional
            Replacements for the outcome's name, the parameters' names and the title.
        alpha : float
            Intervals have level 1 − alpha.
        robust : bool
            Whether to show the rows of `robust` beneath, with a verdict on which to report. They
            are computed on first use, which needs the data.

        Returns
        -------
        Summary
            With ``as_text()``, ``as_html()``, ``as_latex()`` and ``as_csv()``.
        """
        return Summary(*self._summary_parts(yname, xname, title, alpha, robust)[:3])

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        robust: bool = True,
    ) -> Summary2:
        """Like `summary`, with the estimates as a DataFrame in ``tables[1]``."""
        return Summary2(*self._summary_parts(yname, xname, title, alpha, robust))

    def plot_rank(self, ax: Any = None) -> Any:
        """Draw the evidence on the rank, on `ax` or a new figure, and return the figure."""
        return plots.draw_rank(self, ax)

    def plot_factors(self, ax: Any = None) -> Any:
        """Draw the factors over time, on `ax` or a new figure, and return the figure."""
        return plots.draw_factors(self._fit, self.factors, ax)

    def plot_loadings(self, ax: Any = None) -> Any:
        """Draw each factor's loadings, on `ax` or a new figure, and return the figure."""
        return plots.draw_loadings(self, ax)

    def plot_coefficients(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Draw `params` with 1 − `alpha` intervals, and return the figure."""
        frame = estimates_frame(self._fit.sample.names, self.params, self.bse, alpha, self._fit.df)
        return plots.draw_coefficients(frame, alpha, ax)

    def plot_residuals(self, ax: Any = None) -> Any:
        """Draw `resid_response` by entity and period, and return the figure."""
        return plots.draw_residuals(self._fit.sample.panel, self.resid_response.to_numpy(), ax)

    def plot_missing(self, ax: Any = None) -> Any:
        """Draw which cells are absent or dropped, and return the figure."""
        return plots.draw_missing(self._fit.sample.panel, ax)

    def remove_data(self) -> None:
        """Forget the rows. Tables, tests, factors and `predict` on new rows keep working."""
        self._fit = self._fit.without_data()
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
        write_fit(self._fit.without_data() if remove_data else self._fit, fname)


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
