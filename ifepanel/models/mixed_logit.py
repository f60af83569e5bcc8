"""The logit with random coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ifepanel._errors import some, suggestion
from ifepanel.estimation.identification import first_dependency
from ifepanel.inference.correction import admissible
from ifepanel.losses.mixed_logit import MixedLogitLoss
from ifepanel.models.base import IFEPanelModel
from ifepanel.models.sample import Sample
from ifepanel.panel.panel import Panel
from ifepanel.results.record import Note, Record
from ifepanel.results.special import IFEMixedLogitResults

_LOGISTIC_VARIANCE = np.pi**2 / 3
_DROWNED = 20  # times the logistic variance, in the median row
_LOOSE_SCALE = 0.5  # standard error of the logistic share of the latent variance, over that share


class IFEMixedLogit(IFEPanelModel):
    """Logit with normal random coefficients and interactive fixed effects.

    P(y = 1) = E Λ(x'β_it + λ_i'f_t), with β_it ~ N(β̄, Σ) drawn anew for every entity *and* every
    period. This is not the mixed logit in which an entity keeps its coefficients.

    Parameters
    ----------
    endog, exog, **options
        As for `IFEPanelModel`.
    random : list of str, optional
        The regressors (or terms) whose coefficients are random; by default all.
    correlated : bool
        Whether Σ is full, not diagonal.

    Notes
    -----
    `params` holds the means, then ``sd(name)``, then ``corr(name,other)``.
    """

    _title = "Mixed Logit"
    _loss_class = MixedLogitLoss
    _results_class = IFEMixedLogitResults
    _loss: MixedLogitLoss

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        random: Sequence[str] | str | None = None,
        correlated: bool = False,
        **options: Any,
    ) -> None:
        names = None if random is None else [random] if isinstance(random, str) else list(random)
        self._settings = {"random": names, "correlated": bool(correlated)}
        super().__init__(endog, exog, **options)

    def _make_loss(self, panel: Panel | None) -> MixedLogitLoss:
        design, wanted = self._spec.design, self._settings["random"]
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
        shift = (self._scaling.center / self._scaling.scale)[random]
        return MixedLogitLoss(random, shift, self._settings["correlated"])

    def _check(self, sample: Sample) -> None:
        """Σ shows only in how x'Σx differs between rows, so each of its terms must vary."""
        super()._check(sample)
        x = sample.problem.cells.x
        design = self._loss.indices(x, self._loss.start(len(x)), np.zeros(x.shape[1]))[2]
        size = np.sqrt(np.mean(design**2, axis=1, keepdims=True)) + 1e-150
        design = (design - design.mean(axis=1, keepdims=True)) / size
        if dependency := first_dependency(design @ design.T / x.shape[1]):
            raise ValueError(
                f"{self.exog_names[len(x) + dependency[0]]} is not identified: the product of "
                "regressors behind it is constant, or collinear with the others. Make fewer "
                "coefficients random, or use correlated=False."
            )

    def _parameter_blocks(self) -> dict[str, slice]:
        k, d, size = len(self._scaling.scale), self._loss.shape.dimension, self._loss.shape.size
        blocks = {"Means": slice(k), "Standard deviations": slice(k, k + d)}
        return blocks | ({"Correlations": slice(k + d, None)} if size > d else {})

    def _remarks(self, record: Record) -> list[str]:
        return [
            "Random coefficients vary over both entities and periods. To test that they do not "
            "vary, use test_heterogeneity(), not the z of a standard deviation."
        ]

    def _cautions(self, record: Record) -> list[Note]:
        loss, x = self._loss, self._data().problem.cells.x
        natural = admissible(loss, record.estimates[record.correction], record.inverse_information)
        _, variance, design = loss.indices(x, record.optimum.theta, np.zeros(x.shape[1]))
        typical = np.median(variance)
        if loss.has_drifted(record.optimum.theta) or typical > _DROWNED * _LOGISTIC_VARIANCE:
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
            notes.append(Note("EstimationWarning", text))
        on_boundary = np.array(self.exog_names)[~loss.report(natural)[1].any(axis=1)].tolist()
        if on_boundary:
            text = (
                f"On the boundary, and so without a standard error: {some(on_boundary, 8)}. A "
                "variance at zero (or a correlation of one) means that the data show no separate "
                "heterogeneity there. The other rows keep their inference."
            )
            notes.append(Note("EstimationWarning", text))
        return notes
