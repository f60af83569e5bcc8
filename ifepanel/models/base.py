"""The statsmodels class that all the models share."""

from __future__ import annotations

import copy
import inspect
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools import sm_exceptions

from ifepanel._errors import check_choice, reject_unknown
from ifepanel._runtime import one_blas_thread, progress
from ifepanel._typing import Array
from ifepanel.estimation.newton import MAXITER, TOL
from ifepanel.estimation.options import Options
from ifepanel.estimation.pipeline import prepare
from ifepanel.estimation.problem import Problem
from ifepanel.inference.correction import refit_effects
from ifepanel.losses.base import Loss
from ifepanel.models import afterwards, fitting, persistence
from ifepanel.models.covariance_choice import choose_covariance
from ifepanel.models.sample import (
    Sample,
    check_regressors,
    make_sample,
    measure_scaling,
    panel_for_rank,
    require_connected,
)
from ifepanel.panel.build import build_panel
from ifepanel.panel.memory import fit_bytes, require_memory
from ifepanel.panel.namespace import caller_namespace, resolve
from ifepanel.panel.panel import Panel, Specification
from ifepanel.panel.request import Request, request_from_arrays, request_from_formula
from ifepanel.results import prediction
from ifepanel.results.margins import MarginalEffects
from ifepanel.results.record import CovarianceChoice, Note, Record, Scaling
from ifepanel.results.results import IFEResults, IFEResultsWrapper


class IFEPanelModel(LikelihoodModel):
    """What all the models share. Build one with `from_formula`, or from pandas objects.

    Parameters
    ----------
    endog : Series
        The outcome, on the (entity, time) index.
    exog : DataFrame
        The regressors, matched to `endog` by label. A column of ones stands for the constant.
    constant : bool
        Whether π has a constant. In a formula, write ``- 1`` to leave it out.
    entity_effects, time_effects : bool
        Additive effects beside the factors; in a formula also ``+ EntityEffects + TimeEffects``.
    entity, time : str, optional
        The id columns of a frame without the panel index.
    subset : str, boolean Series or array, or list of row labels, optional
        The rows to fit. ``lag()`` still sees the others.
    missing : {"drop", "raise"}
        What to do with rows that lack a value.
    offset : str, Series or array, optional
        Added to the index. A string names a column, and a Series is matched by label.
    weights : str, Series or array, optional
        Multiply each row's loss. They are taken as sampling weights: their scale does not matter,
        and the default covariance becomes a sandwich.
    """

    _title = "Model"
    _fit_label = "Log-Likelihood"
    _loss_class: ClassVar[type[Loss]]
    _results_class: ClassVar[type[IFEResults]] = IFEResults
    _latest: tuple[IFEPanelModel, Record] | None
    _exposure: Any = None
    _settings: dict[str, Any] = {}  # noqa: RUF012 (replaced, never changed in place)

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        constant: bool = True,
        entity_effects: bool = False,
        time_effects: bool = False,
        entity: Any = None,
        time: Any = None,
        subset: Any = None,
        missing: str = "drop",
        offset: Any = None,
        weights: Any = None,
        **unknown: Any,
    ) -> None:
        initialisers = (cls.__init__ for cls in (type(self), IFEPanelModel))
        reject_unknown(unknown, [name for f in initialisers for name in _keywords(f)])
        flags = {
            "constant": constant,
            "entity_effects": entity_effects,
            "time_effects": time_effects,
        }
        for name, flag in flags.items():
            check_choice(name, bool(flag) if isinstance(flag, np.bool_) else flag, (True, False))
        if isinstance(endog, Request):
            formula = endog.formula._replace(constant=endog.formula.constant and constant)
            request = endog._replace(formula=formula)
        else:
            request = request_from_arrays(endog, exog, constant, (entity, time))
        panel = build_panel(
            request,
            self._outcome_kind(),
            effects=(entity_effects, time_effects),
            ids=(entity, time),
            subset=subset,
            missing=missing,
            extras={"offset": offset, "exposure": self._exposure, "weights": weights},
        )
        self._adopt(panel)

    @classmethod
    def from_formula(
        cls, formula: str, data: pd.DataFrame, *, eval_env: Any = 0, **options: Any
    ) -> Any:
        """Build the model from a formula.

        Parameters
        ----------
        formula : str
            A patsy formula. ``lag(x, k=1)`` is the same entity k periods earlier, and
            ``EntityEffects`` and ``TimeEffects`` add additive effects.
        data : DataFrame
            Indexed by (entity, time), or with id columns named by ``entity=`` and ``time=``.
            It is copied, never changed.
        eval_env : int, dict or patsy.EvalEnvironment
            Where names that are not columns are looked up: by default, in the caller.
        **options
            The keyword arguments of the class.
        """
        return cls(request_from_formula(formula, data, caller_namespace(eval_env)), **options)

    def fit(
        self,
        *,
        n_factors: int | str = "auto",
        max_factors: int = 8,
        rank_method: str = "parallel",
        ic_penalty: float | None = None,
        nu: float | str = "auto",
        ridge: float | str = "auto",
        first_step: str = "proximal",
        second_step: str = "newton",
        radius: float | str = "auto",
        bias_correction: str | None = "analytical",
        lags: int | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        n_starts: int | str = "auto",
        start_params: Any = None,
        maxiter: int = MAXITER,
        tol: float = TOL,
        seed: int = 0,
        n_jobs: int | None = 1,
        disp: bool | str = "auto",
        **unknown: Any,
    ) -> Any:
        """Run the first step, choose the rank, run the second step and correct its bias.

        Parameters
        ----------
        n_factors : int or "auto"
            The rank, zero included, or chosen from the data.
        max_factors : int
            The cap on a chosen rank; reaching it warns.
        rank_method : {"parallel", "ic", "svt", "bai-ng-ic", "bai-ng-pc", "er", "gr"}
            Parallel analysis of the scores; the paper's criterion, or its threshold at `nu`;
            Bai and Ng's criteria; Ahn and Horenstein's ratios.
        ic_penalty : float, optional
            The price of a factor under ``"ic"``; by default the paper's.
        nu : float or "auto"
            The first step minimises the mean loss plus nu times the nuclear norm of Π.
        ridge : float or "auto"
            κ in the second step's penalty (κ/2)(‖Λ‖² + ‖F‖²). Zero gives the plain estimator,
            which often does not exist for binary outcomes.
        first_step : {"proximal", "admm", "mm"}
            The last two are the paper's Algorithms 1 and 2.
        second_step : {"newton", "alternating"}
            The last is the paper's Steps 1-4.
        radius : float or "auto"
            The local radius of ``"alternating"``.
        bias_correction : {"analytical", "jackknife", None}
        lags : int, optional
            Lags in the analytical correction, for regressors that depend on past outcomes. By
            default the longest ``lag()`` of the outcome in the formula, or zero.
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "hac-groupsum"}, optional
            By default "nonrobust" for an unweighted likelihood, and a sandwich otherwise.
        cov_kwds : dict, optional
            For "cluster", ``groups``: "entity" (the default), "time", a column, a Series, or a
            list of two. For "hac-groupsum" (Driscoll-Kraay), ``maxlags``. For both,
            ``use_correction=False`` drops the small-sample factor.
        n_starts : int or "auto"
            Starts of the second step. "auto" uses one where no rival optimum is plausible.
        start_params : array or Series, optional
            The parameters of the first start.
        maxiter, tol : int, float
            The second step stops when a Newton step would gain less than `tol` in log-likelihood.
        seed : int
            For parallel analysis and random starts.
        n_jobs : int
            Workers for starts and half panels, through joblib. The numbers do not depend on it.
        disp : bool or "auto"
            Whether to show progress; "auto" does once the work has taken two seconds.

        Returns
        -------
        IFEResults
        """
        reject_unknown(unknown, _keywords(IFEPanelModel.fit))
        given = {name: value for name, value in locals().items() if name in Options.__annotations__}
        options = Options(**{**given, "lags": self._spec.outcome_lag if lags is None else lags})
        choice = choose_covariance(self._data(), cov_type, cov_kwds)
        start = None if start_params is None else self._as_params(start_params)
        with one_blas_thread(), progress(disp, "fit"):
            model, record = self._fit(options, choice, start)
        self._latest = model._latest = (model, record)
        return model._wrap(record, record.notes)

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood at `params`, with the effects maximised out.

        The rank and the ridge are those of this model's latest fit (of a default one, if there is
        none), and the ridge's penalty is included: with ``ridge=0`` the maximum is ``llf``.
        """
        return self._profile(params, curvature=False)[0]

    def score(self, params: Any) -> Array:
        """Return the gradient of `loglike`."""
        return self._profile(params, curvature=False)[1]

    def hessian(self, params: Any) -> Array:
        """Return the Hessian of `loglike`."""
        return self._profile(params, curvature=True)[2]

    def information(self, params: Any) -> Array:
        """Return minus the Hessian of `loglike`."""
        return -self.hessian(params)

    def predict(
        self, params: Any, exog: Any = None, which: str = "mean", **extras: Any
    ) -> pd.Series:
        """Predict as `IFEResults.predict` does, with the effects fitted at `params`."""
        reject_unknown(extras, ("offset", "exposure"))
        model, record = self._latest_fit()
        problem = model._problem(record)
        theta = problem.loss.natural(model._scaling.free(problem.loss, self._as_params(params)))
        point = refit_effects(problem, record.optimum, theta).point
        namespace = resolve(self._spec.namespace, caller_namespace(0))
        extras = {"offset": None, "exposure": None, **extras}
        return prediction.predict(model, record, point, exog, which, extras, namespace)

    # What a subclass may replace.

    def _outcome_kind(self) -> str:
        return self._loss_class.outcome

    def _standardises(self) -> bool:
        return True

    def _make_loss(self, panel: Panel | None) -> Loss:
        """Return the loss; without a panel, one that a fit's tuning will complete."""
        return self._loss_class()

    def _check(self, sample: Sample) -> None:
        check_regressors(sample)

    def _parameter_blocks(self) -> dict[str, slice]:
        return {"": slice(None)}

    def _remarks(self, record: Record) -> list[str]:
        return []

    def _cautions(self, record: Record) -> list[Note]:
        return []

    # The model's data.

    def _adopt(self, panel: Panel) -> None:
        self._attach(panel.specification, measure_scaling(panel, self._standardises()), panel)
        with one_blas_thread():
            self._check(self._data())

    def _attach(self, spec: Specification, scaling: Scaling, panel: Panel | None) -> None:
        self._spec, self._scaling = spec, scaling
        self._loss = self._make_loss(panel)
        self._sample = None if panel is None else make_sample(panel, scaling, self._loss)
        self._latest = None
        names, index = spec.design.names, None if panel is None else panel.index
        y, x = (np.zeros(0), np.zeros((len(names), 0))) if panel is None else (panel.y, panel.x)
        endog = pd.Series(y, index, name=spec.outcome, copy=False)
        LikelihoodModel.__init__(
            self, endog, pd.DataFrame(x.T, index, names, copy=False), hasconst=False
        )
        self.data.xnames, self.data.ynames = self._loss.names(names), spec.outcome
        self.formula = spec.formula

    def _data(self) -> Sample:
        if self._sample is None:
            raise ValueError("This needs the data, which were removed. Fit the model again.")
        return self._sample

    def _tuned_loss(self, record: Record) -> Loss:
        loss = copy.copy(self._loss)
        vars(loss).update({name: record.tuning[name] for name in loss.tuning()})
        return loss

    def _problem(self, record: Record) -> Problem:
        return replace(self._data().problem, loss=self._tuned_loss(record), ridge=record.ridge)

    def _for_rank(self, rank: int) -> IFEPanelModel:
        """Return this model, or a copy without the rows that `rank` factors would fit exactly."""
        panel, model = panel_for_rank(self._data(), rank), self
        if panel is not self._data().panel:
            model = copy.copy(self)
            model._adopt(panel)
            panel_for_rank(model._data(), rank)
        if rank:
            require_connected(model._data())
        return model

    def _as_params(self, params: Any) -> Array:
        names = self.exog_names
        if isinstance(params, pd.Series | dict) and set(params.keys()) == set(names):
            params = [params[name] for name in names]
        elif isinstance(params, pd.Series | dict):
            params = ()
        params = np.asarray(params, dtype=float)
        if params.shape != (len(names),) or not np.isfinite(params).all():
            raise ValueError(f"Give one finite value for each of the parameters {names}.")
        return params

    # Fitting, and what results ask of their model.

    def _fit(
        self, options: Options, choice: CovarianceChoice, start: Array | None = None
    ) -> tuple[IFEPanelModel, Record]:
        self._check_options(options)
        model = self._for_rank(0 if options.n_factors == "auto" else options.n_factors)
        if options.n_factors == "auto":
            require_connected(self._data())
        prepared = prepare(model._data().problem, options)
        if (
            options.n_factors == "auto"
            and (model := self._for_rank(prepared.choice.rank)) is not self
        ):
            nu = prepared.first.nu if options.chooses_rank_by("ic", "svt") else options.nu
            again = replace(options, n_factors=prepared.choice.rank, nu=nu)
            chosen = prepared.choice._replace(start=None)
            prepared = prepare(model._data().problem, again)._replace(choice=chosen)
        given = None if start is None else model._scaling.free(model._loss, start)
        record = fitting.fit_record(model._data(), model._scaling, prepared, options, choice, given)
        return model, model._with_cautions(record)

    def _check_options(self, options: Options) -> None:
        problem = self._data().problem
        (n, t), rows = problem.layout.shape, problem.layout.size
        rank = options.max_factors if options.n_factors == "auto" else options.n_factors
        needed = fit_bytes(rows, len(self.exog_names), n + t, min(rank, n, t))
        require_memory(needed - 2 * problem.cells.x.nbytes, f"A fit with up to {rank} factors")
        if options.lags:
            self._spec.axes.calendar.require_order("The correction with lags")

    def _with_cautions(self, record: Record) -> Record:
        return record._replace(correction_notes=record.correction_notes + self._cautions(record))

    def _wrap(
        self, record: Record, notes: Iterable[Note] = (), depth: int = 3
    ) -> IFEResultsWrapper:
        for note in notes:
            warnings.warn(note.text, getattr(sm_exceptions, note.category), stacklevel=depth)
        return IFEResultsWrapper(self._results_class(self, record))

    def _jackknife(self, record: Record, n_jobs: int | None, disp: bool | str) -> IFEResultsWrapper:
        options = {**record.options, "bias_correction": "jackknife"}
        options["n_jobs"] = options["n_jobs"] if n_jobs is None else n_jobs
        with one_blas_thread(), progress(disp, "jackknife"):
            record = fitting.corrected(
                self._data(), self._problem(record), record._replace(options=options)
            )
        record = self._with_cautions(record)
        return self._wrap(record, record.correction_notes, depth=4)

    def _sensitivity(
        self, record: Record, ranks: Iterable[int] | None, ridges: Iterable[float] | None
    ) -> pd.DataFrame:
        return afterwards.sensitivity(self, record, ranks, ridges)

    def _partial_effects(
        self, record: Record, dummy: bool, namespace: dict[str, Any]
    ) -> MarginalEffects:
        with one_blas_thread():
            problem = self._problem(record)
            return afterwards.partial_effects(
                self._data(), problem, self._scaling, record, dummy, namespace
            )

    def _latest_fit(self) -> tuple[IFEPanelModel, Record]:
        if self._latest is None:
            self.fit()
        assert self._latest is not None
        return self._latest

    def _profile(self, params: Any, *, curvature: bool) -> tuple[float, Array, Array]:
        params = self._as_params(params)
        model, record = self._latest_fit()
        with one_blas_thread():
            problem = model._problem(record)
            return afterwards.profile_likelihood(problem, model._scaling, record, params, curvature)

    def _without_data(self, record: Record) -> tuple[IFEPanelModel, Record]:
        model = copy.copy(self)
        model._attach(self._spec, self._scaling, None)
        return model, record._replace(
            covariance_choice=record.covariance_choice._replace(groups=[])
        )

    def _save(self, record: Record, target: Any, remove_data: bool) -> None:
        persistence.save(*(self._without_data(record) if remove_data else (self, record)), target)

    def _pickled(self, record: Record, *, wrapped: bool) -> tuple[Any, ...]:
        return persistence.pickled(self, record, wrapped)


def _keywords(function: Any) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
