"""A fit: everything that is done afterwards is a function of it."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ifepanel._typing import Array
from ifepanel.analysis.record import Record
from ifepanel.analysis.sample import Sample
from ifepanel.estimation.options import Options
from ifepanel.inference.correction import admissible
from ifepanel.losses.base import Loss
from ifepanel.solvers.problem import Problem


@dataclass(frozen=True)
class Fit:
    sample: Sample
    record: Record

    @cached_property
    def loss(self) -> Loss:
        """The sample's loss, as this fit tuned it."""
        loss = copy.copy(self.sample.loss)
        vars(loss).update({name: self.record.tuning[name] for name in loss.tuning()})
        return loss

    @property
    def problem(self) -> Problem:
        return replace(self.sample.problem, loss=self.loss, ridge=self.record.ridge)

    @property
    def options(self) -> Options:
        return Options(**self.record.options)

    def natural(self, correction: str | None = None) -> Array:
        """Return an admissible natural θ; by default the reported one."""
        theta = self.record.estimates[correction or self.record.correction]
        return admissible(self.loss, theta, self.record.inverse_information)

    def report(self, natural: Array) -> tuple[Array, Array]:
        return self.sample.scaling.report(self.loss, natural)

    def params(self, correction: str | None = None) -> Array:
        return self.report(self.natural(correction))[0]

    @cached_property
    def covariance(self) -> Array:
        """That of `params`. It keeps zeros on a boundary, since one NaN would spoil every test."""
        jacobian = self.report(self.natural())[1]
        return jacobian @ self.record.covariance @ jacobian.T

    @cached_property
    def on_boundary(self) -> Array:
        return np.logical_not(self.report(self.natural())[1].any(axis=1))

    @property
    def errors(self) -> Array:
        return np.where(self.on_boundary, np.nan, np.sqrt(np.maximum(np.diag(self.covariance), 0)))

    def changed(self, **fields: Any) -> "Fit":
        return Fit(self.sample, self.record._replace(**fields))

    def without_data(self) -> "Fit":
        choice = self.record.covariance_choice._replace(groups=[])
        return Fit(replace(self.sample, data=None), self.record._replace(covariance_choice=choice))
