"""The results' summaries, bands and plots."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ifepanel._allocation import recycling
from ifepanel._runtime import one_blas_thread, progress, threads
from ifepanel.analysis.effects import label_effects
from ifepanel.analysis.fit import Fit
from ifepanel.analysis.robust import with_robust
from ifepanel.analysis.uncertainty import factor_errors
from ifepanel.results import coefficient_plots, factor_plots, plots
from ifepanel.results.predictions import Predicting
from ifepanel.results.summary import (
    Summary,
    Summary2,
    beside_robust,
    chosen_names,
    critical_value,
    estimates_frame,
    summary_parts,
)


class Displaying(Predicting):
    _fit: Fit
    model: Any

    def _progress(self, disp: bool | str, label: str) -> Any:
        """Show progress as asked, or for "auto" as the fit did."""
        return progress(self._fit.options.disp if disp == "auto" else disp, label)

    def _with_robust(self, disp: bool | str) -> Fit:
        n_jobs = self._fit.options.n_jobs
        with one_blas_thread(), threads(n_jobs), recycling(), self._progress(disp, "robust"):
            self._fit = with_robust(self._fit)
        return self._fit

    def _summary_parts(
        self,
        yname: str | None,
        xname: Sequence[str] | None,
        title: str | None,
        alpha: float,
        robust: bool,
    ) -> tuple[Any, ...]:
        if xname is not None and len(xname) != len(self._fit.sample.names):
            raise ValueError(f"xname needs one name for each of {self._fit.sample.names}.")
        frame = estimates_frame(
            self._fit.sample.names if xname is None else list(xname),
            self._fit.params(),
            self._fit.errors,
            alpha,
            self._fit.df,
        )
        title = title or f"{self._fit.sample.family.title} with Interactive Fixed Effects"
        tables, notes = summary_parts(self._fit, frame, type(self.model).__name__, yname)
        if robust and self._fit.loss.has_index and self._fit.sample.spec.design.names:
            try:
                fit = self._with_robust("auto") if self._fit.sample.data else self._fit
                tables, notes = beside_robust(fit, tables, notes, list(frame.index), alpha)
            except ValueError as error:
                notes.append(f"There are no robust rows. {error}")
        return title, tables, notes, frame

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        robust: bool = True,
    ) -> Summary:
        """Summarise the fit.

        Parameters
        ----------
        yname, xname, title : optional
            Replacements for the outcome's name, the parameters' names and the title.
        alpha : float
            Intervals have level 1 − alpha.
        robust : bool
            Whether to show the rows of `robust` beneath, with a verdict on which to report. They
            are computed on first use, which needs the data.

        Returns
        -------
        Summary
            With ``as_text()``, ``as_html()``, ``as_latex()`` and ``as_csv()``.
        """
        return Summary(*self._summary_parts(yname, xname, title, alpha, robust)[:3])

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        robust: bool = True,
    ) -> Summary2:
        """Like `summary`, with the estimates as a DataFrame in ``tables[1]``."""
        return Summary2(*self._summary_parts(yname, xname, title, alpha, robust))

    def loading_bands(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `loadings` with errors and 1 − `alpha` intervals, as `factor_bands` does."""
        return self._bands(0, alpha)

    def factor_bands(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `factors` with standard errors and 1 − `alpha` intervals, period by period.

        Factors are identified only up to a rotation, so the intervals are for the rotation of the
        true ones that is nearest to the estimates. They follow `cov_type` and need the data.

        Returns
        -------
        DataFrame
            With the columns ``estimate``, ``se``, ``lower`` and ``upper`` under each factor's name.
        """
        return self._bands(1, alpha)

    def _bands(self, side: int, alpha: float) -> pd.DataFrame:
        effects, critical = label_effects(self._fit), critical_value(alpha, self._fit.df)
        values = factor_plots.nonempty((effects.loadings, effects.factors)[side])
        with one_blas_thread():
            errors = 0 * values + factor_errors(self._fit)[side]
        ends = {"lower": values - critical * errors, "upper": values + critical * errors}
        bands = pd.concat({"estimate": values, "se": errors, **ends}, axis=1).swaplevel(axis=1)
        return bands[list(values.columns)]

    def _bands_to_draw(self, side: int, alpha: float | None) -> pd.DataFrame:
        if alpha is not None and self._fit.sample.data is not None:
            return self._bands(side, alpha)
        effects = label_effects(self._fit)
        values = factor_plots.nonempty((effects.loadings, effects.factors)[side])
        return pd.concat({"estimate": values}, axis=1).swaplevel(axis=1)

    def plot_rank(self, ax: Any = None) -> Any:
        """Draw the evidence on the rank, on `ax` or a new figure, and return the figure."""
        return plots.draw_rank(self, ax)

    def plot_factors(self, ax: Any = None, *, alpha: float | None = 0.05) -> Any:
        """Draw each factor over time in its own panel, and return the figure.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            One for all the factors.
        alpha : float or None
            The bands are those of `factor_bands`. There are none with None, or without the data.
        """
        return factor_plots.draw_factors(self._fit, self._bands_to_draw(1, alpha), alpha, ax)

    def plot_loadings(
        self, ax: Any = None, *, alpha: float | None = 0.05, against: Sequence[int] | None = None
    ) -> Any:
        """Draw each factor's loadings in order, in its own panel, and return the figure.

        An entity so far out that it would flatten the rest stands at the edge, with its value.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            One for all the factors, which then get a strip of dots each.
        alpha : float or None
            The intervals are those of `loading_bands`. There are none with None, or without the
            data.
        against : pair of int, optional
            Two factors, counted from one, whose loadings to draw against each other instead.
        """
        if against is not None:
            return factor_plots.draw_loading_pair(label_effects(self._fit).loadings, against, ax)
        if ax is not None:
            return factor_plots.draw_loading_strips(label_effects(self._fit).loadings, ax)
        return factor_plots.draw_loadings(self._bands_to_draw(0, alpha), alpha)

    def plot_coefficients(
        self,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        keep: Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Any:
        """Draw `params` with 1 − `alpha` intervals, and return the figure.

        `keep` and `labels` are as in `compare`, whose ``plot()`` sets several fits side by side.
        """
        fit, labels = self._fit, labels or {}
        frame = estimates_frame(fit.sample.names, fit.params(), fit.errors, alpha, fit.df)
        frame = frame.loc[chosen_names(keep, fit.sample.names)].rename(index=dict(labels))
        return coefficient_plots.draw_coefficients(frame, alpha, ax)

    def plot_residuals(self, ax: Any = None) -> Any:
        """Draw `resid_response` by entity and period, and return the figure."""
        return plots.draw_residuals(self._fit.sample.panel, self.resid_response.to_numpy(), ax)

    def plot_missing(self, ax: Any = None) -> Any:
        """Draw which cells are absent or dropped, and return the figure."""
        return plots.draw_missing(self._fit.sample.panel, ax)
