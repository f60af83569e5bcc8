"""Partial effects, with labels."""

from typing import NamedTuple

import pandas as pd

from ifepanel.analysis.fit import Fit
from ifepanel.analysis.margins import Margins, Request
from ifepanel.results.estimates import Estimates

_HEADINGS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_KINDS = {"dydx": "Partial Effects", "eyex": "Elasticities"}
_PLACES = {"mean": "at their means", "median": "at their medians", "zero": "at zero"}


class EffectsByRow(NamedTuple):
    """What ``get_margeff(at="all")`` returns: `margeff` has each row's effects, without errors."""

    margeff: pd.DataFrame


class MarginalEffects(Estimates):
    """Average partial effects, from `IFEResults.get_margeff`. `compare` takes them.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : Series
        By variable or, with ``by=``, by group and variable.
    margeff_cov : DataFrame
    discrete : Series
        Whether each row is a change from 0 to 1, or from the reference level, or else a slope.
    nobs : int
        The rows averaged over: those of the fit.
    """

    def __init__(self, fit: Fit, request: Request, found: Margins) -> None:
        self._request, self._heading = request, _HEADINGS[request.method]
        self._title = "Average " + _KINDS.get(request.method, "Semi-Elasticities")
        values = pd.Series(found.averages, found.discrete.index)
        super().__init__(fit, values, found.covariance, found.notes)
        self.discrete, self.nobs = found.discrete, fit.record.coverage.nobs
        self.margeff, self.margeff_se, self.margeff_cov = self.params, self.bse, self.cov_params()

    def _row_names(self) -> list[str]:
        index = self.params.index
        if self._request.by is None:
            return list(index)
        return [f"{name}, {index.names[0]} = {group}" for group, name in index]

    def _remarks(self) -> list[str]:
        request, corrected = self._request, self._fit.record.correction != "uncorrected"
        within = " within each group" * (request.by is not None)
        notes = [f"Averaged over the {self.nobs:,} rows of the fit; dropped rows do not count."]
        if given := dict(() if request.atexog is None else request.atexog.items()):
            notes.append(f"Held at {', '.join(f'{k} = {value}' for k, value in given.items())}.")
        if request.at in _PLACES:
            who = "Other regressors" if given else "Regressors"
            place = _PLACES[request.at] + within * (request.at != "zero")
            notes.append(f"{who} are {place}, and each row keeps its own effects.")
        if self.discrete.any():
            names = ", ".join(self.discrete.index[self.discrete].get_level_values(-1).unique())
            notes.append(f"Changes from 0 to 1, or from the reference level: {names}.")
        return [*notes, "Bias-corrected." if corrected else "Not bias-corrected."]
