"""A model's data, and the work that its fits and results ask of it."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools import sm_exceptions

from ifepanel._runtime import one_blas_thread, progress
from ifepanel._typing import Array
from ifepanel.estimation.options import Options
from ifepanel.estimation.pipeline import Prepared, prepare
from ifepanel.estimation.problem import Problem
from ifepanel.losses.base import Loss
from ifepanel.models import afterwards, fitting, persistence
from ifepanel.models.sample import (
    Sample,
    check_regressors,
    make_sample,
    measure_scaling,
    panel_for_rank,
    require_connected,
)
from ifepanel.panel.memory import fit_bytes, require_memory
from ifepanel.panel.panel import Panel, Specification
from ifepanel.results.margins import MarginalEffects
from ifepanel.results.record import CovarianceChoice, Note, Record, Scaling
from ifepanel.results.results import IFEResults, IFEResultsWrapper


class ModelCore(LikelihoodModel):
    """The private half of `IFEPanelModel`."""

    _title = "Model"
    _fit_label = "Log-Likelihood"
    _loss_class: ClassVar[type[Loss]]
    _results_class: ClassVar[type[IFEResults]] = IFEResults
    _latest: tuple[ModelCore | None, Record] | None
    _exposure: Any = None
    _settings: dict[str, Any] = {}  # noqa: RUF012 (replaced, never changed in place)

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

    def _for_rank(self, rank: int) -> ModelCore:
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
    ) -> tuple[ModelCore, Record]:
        self._check_options(options)
        if options.n_factors == "auto":
            model, prepared = self._choose_rank(options)
        else:
            model = self._for_rank(options.n_factors)
            prepared = prepare(model._data().problem, options)
        given = None if start is None else model._scaling.free(model._loss, start)
        record = fitting.fit_record(model._data(), model._scaling, prepared, options, choice, given)
        return model, model._with_cautions(record)

    def _choose_rank(self, options: Options) -> tuple[ModelCore, Prepared]:
        """Choose on all rows; if that rank drops some, run the first step again without them."""
        require_connected(self._for_rank(0)._data())
        prepared = prepare(self._data().problem, options)
        model = self._for_rank(prepared.choice.rank)
        if model is self:
            return model, prepared
        nu = prepared.first.nu if options.chooses_rank_by("ic", "svt") else options.nu
        again = prepare(
            model._data().problem, replace(options, n_factors=prepared.choice.rank, nu=nu)
        )
        return model, again._replace(choice=prepared.choice._replace(start=None))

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

    def _latest_fit(self) -> tuple[ModelCore, Record]:
        if self._latest is None:
            self.fit()
        assert self._latest is not None
        return self._latest[0] or self, self._latest[1]

    def _remember(self, model: ModelCore, record: Record) -> None:
        # Not naming itself keeps a model out of a reference cycle, which would hold its arrays.
        self._latest = (None if model is self else model, record)
        model._latest = (None, record)

    def _profile(self, params: Any, *, curvature: bool) -> tuple[float, Array, Array]:
        params = self._as_params(params)
        model, record = self._latest_fit()
        with one_blas_thread():
            problem = model._problem(record)
            return afterwards.profile_likelihood(problem, model._scaling, record, params, curvature)

    def _without_data(self, record: Record) -> tuple[ModelCore, Record]:
        model = copy.copy(self)
        model._attach(self._spec, self._scaling, None)
        return model, record._replace(
            covariance_choice=record.covariance_choice._replace(groups=[])
        )

    def _save(self, record: Record, target: Any, remove_data: bool) -> None:
        persistence.save(*(self._without_data(record) if remove_data else (self, record)), target)

    def _pickled(self, record: Record, *, wrapped: bool) -> tuple[Any, ...]:
        return persistence.pickled(self, record, wrapped)
