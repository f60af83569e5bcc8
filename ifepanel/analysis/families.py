"""What sets each model apart: its loss, its checks and its notes."""

from typing import Any, ClassVar, cast

import numpy as np

from ifepanel._errors import some, suggestion
from ifepanel.analysis.record import Note, Record, Scaling, caution
from ifepanel.analysis.sample import Family, Sample
from ifepanel.estimation.identification import first_dependency
from ifepanel.inference.correction import admissible
from ifepanel.losses.adapters import GeneralAdapter, IndexAdapter
from ifepanel.losses.base import Loss
from ifepanel.losses.fractional import FractionalLoss
from ifepanel.losses.linear import LinearLoss
from ifepanel.losses.logit import LogitLoss
from ifepanel.losses.mixed_logit import MixedLogitLoss
from ifepanel.losses.poisson import PoissonLoss
from ifepanel.losses.probit import ProbitLoss
from ifepanel.losses.quantile import QuantileLoss, robust_spread
from ifepanel.losses.single_index import SingleIndexLoss
from ifepanel.losses.user import GeneralLoss, IndexLoss
from ifepanel.panel.panel import Panel, Specification

# Shares of the rows at one value. The errors need a density, and over half leave no spread.
_MANY_TIES, _MOSTLY_TIED = 0.1, 0.5
_LOGISTIC_VARIANCE = np.pi**2 / 3
_SWAMPED = 20  # times the logistic variance, which is then too small a share to fix the scale
_LOOSE_SCALE = 0.5  # relative standard error of that share: its interval then reaches zero


class _BinaryOrShare:
    loss_class: ClassVar[type[Loss]]

    @property
    def outcome(self) -> str:
        return "share"

    def make_loss(self, spec: Specification, scaling: Scaling, panel: Panel | None) -> Loss:
        loss = cast(SingleIndexLoss, self.loss_class())
        return FractionalLoss(loss) if spec.fractional else loss


class Logit(_BinaryOrShare, Family):
    name, title, loss_class = "IFELogit", "Logit", LogitLoss


class Probit(_BinaryOrShare, Family):
    name, title, loss_class = "IFEProbit", "Probit", ProbitLoss


class Linear(Family):
    name, title, loss_class = "IFELinear", "Linear Regression", LinearLoss

    def make_loss(self, spec: Specification, scaling: Scaling, panel: Panel | None) -> Loss:
        return LinearLoss(spec.repeats_rows)


class Poisson(Family):
    name, title, loss_class = "IFEPoisson", "Poisson Regression", PoissonLoss


class Quantile(Family):
    name, title, loss_class = "IFEQuantReg", "Quantile Regression", QuantileLoss
    fit_label = "Minus check loss"

    def make_loss(self, spec: Specification, scaling: Scaling, panel: Panel | None) -> Loss:
        q, target = self.settings["q"], self.settings["bandwidth"]
        wide = 1.0 if panel is None else 2 * robust_spread(panel.y)
        return QuantileLoss(q, target, max(wide, target or 0))

    def check(self, sample: Sample) -> None:
        y, q = sample.problem.cells.y, self.settings["q"]
        tied = np.mean(y == np.quantile(y, q, method="lower"))
        if self.settings["bandwidth"] is None and (tied > _MOSTLY_TIED or len(np.unique(y)) < 3):
            raise ValueError(
                f"Quantile regression needs a continuous outcome, but {tied:.0%} of the rows equal "
                f"its {q:g} quantile. Use IFELogit for a binary outcome, IFEPoisson for counts, "
                "or another quantile."
            )

    def cautions(self, sample: Sample, record: Record) -> list[Note]:
        y = sample.problem.cells.y
        tied = np.unique(y, return_counts=True)[1].max() / len(y)
        text = (
            f"One value of the outcome fills {tied:.0%} of the rows. The standard errors and the "
            "choice of rank assume a continuous outcome. For counts, use IFEPoisson."
        )
        return [caution(text)] if tied > _MANY_TIES else []

    def remarks(self, record: Record) -> list[str]:
        return [f"Quantile {self.settings['q']:g}, bandwidth {record.tuning['bandwidth']:.3g}."]


class MixedLogit(Family):
    name, title, loss_class = "IFEMixedLogit", "Mixed Logit", MixedLogitLoss

    def make_loss(
        self, spec: Specification, scaling: Scaling, panel: Panel | None
    ) -> MixedLogitLoss:
        design, wanted = spec.design, self.settings["random"]
        wanted = design.names if wanted is None else wanted
        aliases = [{name, term} for name, term in zip(design.names, design.terms, strict=True)]
        for product, factor in ((p, design.factors[p.factors[0]]) for p in design.products):
            if len(product.factors) == 1 and factor.expression.is_variable:
                for name in product.columns:
                    aliases[design.names.index(name)].add(factor.expression.variables[0])
        for name in wanted:
            if not any(name in known for known in aliases):
                raise ValueError(
                    f"random names {name!r}, which is not a regressor. "
                    + suggestion(name, design.names)
                )
        random = np.flatnonzero([bool(known & set(wanted)) for known in aliases])
        if not random.size:
            raise ValueError("No coefficient is random. Name some in random=, or use IFELogit.")
        shift = (scaling.center / scaling.scale)[random]
        return MixedLogitLoss(random, shift, self.settings["correlated"])

    def check(self, sample: Sample) -> None:
        """Σ shows only in how x'Σx differs between rows, so each of its terms must vary."""
        loss, x = _loss_of(sample), sample.problem.cells.x
        design = loss.indices(x, loss.start(len(x)), np.zeros(x.shape[1]))[2]
        size = np.sqrt(np.mean(design**2, axis=1, keepdims=True)) + 1e-150
        design = (design - design.mean(axis=1, keepdims=True)) / size
        if dependency := first_dependency(design @ design.T / x.shape[1]):
            raise ValueError(
                f"{sample.names[len(x) + dependency[0]]} is not identified: the product of "
                "regressors behind it is constant, or collinear with the others. Make fewer "
                "coefficients random, or use correlated=False."
            )

    def parameter_blocks(self, sample: Sample) -> dict[str, slice]:
        shape = _loss_of(sample).shape
        k, d, size = len(sample.scaling.scale), shape.dimension, shape.size
        blocks = {"Means": slice(k), "Standard deviations": slice(k, k + d)}
        return blocks | ({"Correlations": slice(k + d, None)} if size > d else {})

    def remarks(self, record: Record) -> list[str]:
        return [
            "Random coefficients vary over both entities and periods. To test that they do not "
            "vary, use test_heterogeneity(), not the z of a standard deviation."
        ]

    def cautions(self, sample: Sample, record: Record) -> list[Note]:
        loss, x = _loss_of(sample), sample.problem.cells.x
        natural = admissible(loss, record.estimates[record.correction], record.inverse_information)
        _, variance, design = loss.indices(x, record.optimum.theta, np.zeros(x.shape[1]))
        typical = np.median(variance)
        if loss.has_drifted(record.optimum.theta) or typical > _SWAMPED * _LOGISTIC_VARIANCE:
            text = (
                "The scale is not identified: the means and standard deviations drift upwards "
                "together, so only their ratios mean anything and the fit has not converged. Make "
                "fewer coefficients random, or use IFELogit."
            )
            return [Note("ConvergenceWarning", text)]
        notes, own = [], slice(len(x), None)
        weights = np.median(design, axis=1)
        if (
            weights @ record.covariance[own, own] @ weights
            > (_LOOSE_SCALE * (_LOGISTIC_VARIANCE + typical)) ** 2
        ):
            text = (
                "The scale is weakly identified: the means and standard deviations could drift "
                "together at little cost in fit. Trust their ratios and the partial effects more "
                "than their levels, or make fewer coefficients random."
            )
            notes.append(caution(text))
        on_boundary = np.array(sample.names)[~loss.report(natural)[1].any(axis=1)].tolist()
        if on_boundary:
            text = (
                f"On the boundary, and so without a standard error: {some(on_boundary, 8)}. A "
                "variance at zero (or a correlation of one) means that the data show no separate "
                "heterogeneity there. The other rows keep their inference."
            )
            notes.append(caution(text))
        return notes


def _loss_of(sample: Sample) -> MixedLogitLoss:
    return cast(MixedLogitLoss, sample.loss)


class Custom(Family):
    name, fit_label = "IFEModel", "Minus total loss"

    def __init__(self, user_loss: Any, **settings: Any) -> None:
        self.user_loss, self.settings = user_loss, settings

    @staticmethod
    def settings_of(loss: IndexLoss | GeneralLoss) -> dict[str, Any]:
        """Return what a saved file keeps of a user's loss."""
        general, likelihood = isinstance(loss, GeneralLoss), bool(loss.likelihood)
        return {"general": general, "likelihood": likelihood, "outcome": loss.outcome}

    @property
    def outcome(self) -> str:
        return self.settings["outcome"]

    @property
    def standardises(self) -> bool:
        return not self.settings["general"]

    def make_loss(self, spec: Specification, scaling: Scaling, panel: Panel | None) -> Loss:
        user, settings = self.user_loss, self.settings
        if isinstance(user, IndexLoss) or (user is None and not settings["general"]):
            return IndexAdapter(user or _Absent(settings))
        if user is None:
            return GeneralAdapter(
                _Absent(settings), settings["names"], np.zeros(len(settings["names"]))
            )
        regressors = spec.design.names
        names = [str(name) for name in user.names(regressors)]
        self.settings = {**settings, "names": names}
        return GeneralAdapter(user, names, np.asarray(user.start(regressors), dtype=float))

    def check(self, sample: Sample) -> None:
        cast(IndexAdapter, sample.loss).calibrate(sample.problem.cells)


class _Absent:
    """Stands in for a loss that a saved file could not hold."""

    def __init__(self, settings: dict[str, Any]) -> None:
        self.likelihood, self.outcome = settings["likelihood"], settings["outcome"]

    def _defines(self, *_: Any) -> bool:
        raise ValueError(
            "A saved file cannot hold your loss. Pass it: ifepanel.load(path, loss=...)."
        )

    value = _defines


FAMILIES: dict[str, Any] = {family.name: family for family in Family.__subclasses__()}
