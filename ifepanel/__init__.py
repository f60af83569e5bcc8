"""Nonlinear panel models with interactive fixed effects, as a statsmodels extension."""

from ifepanel import datasets, montecarlo, simulate
from ifepanel.losses.user import GeneralLoss, IndexLoss
from ifepanel.models.base import IFEPanelModel
from ifepanel.models.classes import (
    IFELinear,
    IFELogit,
    IFEMixedLogit,
    IFEModel,
    IFEPoisson,
    IFEProbit,
    IFEQuantReg,
)
from ifepanel.models.loading import load
from ifepanel.results.comparison import compare
from ifepanel.results.results import IFEResults

__version__ = "0.1.0"

__all__ = [
    "GeneralLoss",
    "IFELinear",
    "IFELogit",
    "IFEMixedLogit",
    "IFEModel",
    "IFEPanelModel",
    "IFEPoisson",
    "IFEProbit",
    "IFEQuantReg",
    "IFEResults",
    "IndexLoss",
    "compare",
    "datasets",
    "load",
    "montecarlo",
    "simulate",
]
