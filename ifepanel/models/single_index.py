"""The models whose loss depends on the parameters through x'θ + π alone."""

from typing import Any

import numpy as np

from ifepanel._errors import check_number
from ifepanel.losses.base import Loss
from ifepanel.losses.linear import LinearLoss
from ifepanel.losses.logit import LogitLoss
from ifepanel.losses.poisson import PoissonLoss
from ifepanel.losses.probit import ProbitLoss
from ifepanel.losses.quantile import QuantileLoss, robust_spread
from ifepanel.models.base import IFEPanelModel
from ifepanel.models.sample import Sample
from ifepanel.panel.panel import Panel
from ifepanel.results.record import Note, Record
from ifepanel.results.special import IFELogitResults

_MANY_TIES, _MOSTLY_TIED = 0.1, 0.5  # shares of the rows


class IFELogit(IFEPanelModel):
    """Logit with interactive fixed effects: P(y = 1) = Λ(x'θ + λ_i'f_t).

    The arguments are those of `IFEPanelModel`.

    Examples
    --------
    >>> from ifepanel import IFELogit, datasets
    >>> res = IFELogit.from_formula("y ~ cs + ts + vp", datasets.firm_panel()).fit()
    """

    _title = "Logit"
    _loss_class = LogitLoss
    _results_class = IFELogitResults


class IFEProbit(IFEPanelModel):
    """Probit with interactive fixed effects: P(y = 1) = Φ(x'θ + λ_i'f_t).

    The arguments are those of `IFEPanelModel`.
    """

    _title = "Probit"
    _loss_class = ProbitLoss


class IFELinear(IFEPanelModel):
    """Least squares with interactive fixed effects: E y = x'θ + λ_i'f_t.

    The default covariance and the bias correction allow for heteroskedasticity. The arguments are
    those of `IFEPanelModel`.
    """

    _title = "Linear Regression"
    _loss_class = LinearLoss


class IFEPoisson(IFEPanelModel):
    """Poisson pseudo-likelihood with interactive fixed effects: E y = exp(x'θ + λ_i'f_t).

    The outcome may be any nonnegative number. The default covariance and the bias correction
    assume only that the mean is right.

    Parameters
    ----------
    endog, exog, **options
        As for `IFEPanelModel`.
    exposure : str, Series or array, optional
        Multiplies the mean.
    """

    _title = "Poisson Regression"
    _loss_class = PoissonLoss

    def __init__(
        self, endog: Any, exog: Any = None, *, exposure: Any = None, **options: Any
    ) -> None:
        self._exposure = exposure
        super().__init__(endog, exog, **options)


class IFEQuantReg(IFEPanelModel):
    """Smoothed quantile regression with interactive fixed effects: Q_q(y) = x'θ + λ_i'f_t.

    Parameters
    ----------
    endog, exog, **options
        As for `IFEPanelModel`.
    q : float
        The quantile, between 0 and 1.
    bandwidth : float or "auto"
        Of the normal kernel that smooths the check function, in the outcome's units. By default it
        follows the spread of the first step's residuals. The summary shows it.
    """

    _title = "Quantile Regression"
    _fit_label = "Minus check loss"
    _loss_class = QuantileLoss

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        q: float = 0.5,
        bandwidth: float | str | None = "auto",
        **options: Any,
    ) -> None:
        check_number("q", q, 0, strict=True)
        if q >= 1:
            raise ValueError(f"q must lie between 0 and 1, such as 0.25, not {q!r}.")
        check_number("bandwidth", bandwidth, 0, strict=True, also=("auto", None))
        self._settings = {"q": q, "bandwidth": None if bandwidth == "auto" else bandwidth}
        super().__init__(endog, exog, **options)

    def _make_loss(self, panel: Panel | None) -> Loss:
        q, target = self._settings["q"], self._settings["bandwidth"]
        wide = 1.0 if panel is None else 2 * robust_spread(panel.y)
        return QuantileLoss(q, target, max(wide, target or 0))

    def _check(self, sample: Sample) -> None:
        super()._check(sample)
        y, q = sample.problem.cells.y, self._settings["q"]
        tied = np.mean(y == np.quantile(y, q, method="lower"))
        if self._settings["bandwidth"] is None and (tied > _MOSTLY_TIED or len(np.unique(y)) < 3):
            raise ValueError(
                f"Quantile regression needs a continuous outcome, but {tied:.0%} of the rows equal "
                f"its {q:g} quantile. Use IFELogit for a binary outcome, IFEPoisson for counts, "
                "or another quantile."
            )

    def _cautions(self, record: Record) -> list[Note]:
        y = self._data().problem.cells.y
        tied = np.unique(y, return_counts=True)[1].max() / len(y)
        text = (
            f"One value of the outcome fills {tied:.0%} of the rows. The standard errors and the "
            "choice of rank assume a continuous outcome. For counts, use IFEPoisson."
        )
        return [Note("EstimationWarning", text)] if tied > _MANY_TIES else []

    def _remarks(self, record: Record) -> list[str]:
        return [f"Quantile {self._settings['q']:g}, bandwidth {record.tuning['bandwidth']:.3g}."]
