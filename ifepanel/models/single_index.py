"""The models whose loss depends on the parameters through x'θ + π alone."""

from typing import Any

from ifepanel._errors import check_number
from ifepanel.losses.base import Loss
from ifepanel.losses.linear import LinearLoss
from ifepanel.losses.logit import LogitLoss
from ifepanel.losses.poisson import PoissonLoss
from ifepanel.losses.probit import ProbitLoss
from ifepanel.losses.quantile import QuantileLoss, robust_spread
from ifepanel.models.base import IFEPanelModel
from ifepanel.panel.panel import Panel
from ifepanel.results.record import Record
from ifepanel.results.special import IFELogitResults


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

    def _remarks(self, record: Record) -> list[str]:
        return [f"Quantile {self._settings['q']:g}, bandwidth {record.tuning['bandwidth']:.3g}."]
