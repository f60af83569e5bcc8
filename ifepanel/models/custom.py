"""The model with a loss of the user's own."""

from typing import Any

import numpy as np

from ifepanel.losses.adapters import GeneralAdapter, IndexAdapter, as_user_loss
from ifepanel.losses.base import Loss
from ifepanel.losses.user import GeneralLoss, IndexLoss
from ifepanel.models.base import IFEPanelModel
from ifepanel.models.sample import Sample
from ifepanel.panel.panel import Panel


class IFEModel(IFEPanelModel):
    """Any smooth loss, convex or not, with interactive fixed effects.

    Parameters
    ----------
    endog, exog, **options
        As for `IFEPanelModel`.
    loss : IndexLoss, GeneralLoss or function
        A function takes ``(y, z)``, with z = x'θ + π, or ``(y, x, theta, pi)``, and returns each
        row's loss. Derivatives that are left out come from finite differences.
    """

    _fit_label = "Minus total loss"
    _loss: IndexAdapter | GeneralAdapter

    def __init__(self, endog: Any, exog: Any = None, *, loss: Any = None, **options: Any) -> None:
        self._user_loss = user = as_user_loss(loss)
        self._settings = {
            "general": isinstance(user, GeneralLoss),
            "likelihood": bool(user.likelihood),
            "outcome": user.outcome,
        }
        super().__init__(endog, exog, **options)

    def _outcome_kind(self) -> str:
        return self._settings["outcome"]

    def _standardises(self) -> bool:
        return not self._settings["general"]

    def _make_loss(self, panel: Panel | None) -> Loss:
        user, settings = self._user_loss, self._settings
        if isinstance(user, IndexLoss) or (user is None and not settings["general"]):
            return IndexAdapter(user or _Absent(settings))
        if user is None:
            return GeneralAdapter(
                _Absent(settings), settings["names"], np.zeros(len(settings["names"]))
            )
        regressors = self._spec.design.names
        names = [str(name) for name in user.names(regressors)]
        self._settings = {**settings, "names": names}
        return GeneralAdapter(user, names, np.asarray(user.start(regressors), dtype=float))

    def _check(self, sample: Sample) -> None:
        self._loss.calibrate(sample.problem.cells)
        super()._check(sample)


class _Absent:
    """Stands in for a loss that a saved file could not hold."""

    def __init__(self, settings: dict[str, Any]) -> None:
        self.likelihood, self.outcome = settings["likelihood"], settings["outcome"]

    def _defines(self, *_: Any) -> bool:
        raise ValueError(
            "A saved file cannot hold your loss. Pass it: ifepanel.load(path, loss=...)."
        )

    value = _defines
