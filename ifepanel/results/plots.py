"""Pictures of the rank's evidence and of the panel."""

from typing import Any

import numpy as np

from ifepanel._typing import Array
from ifepanel.panel.panel import Panel
from ifepanel.results.canvas import axes_for, label_axis, load_pyplot

_MOST_BINS = 600
_MOST_NAMED = 30


def draw_rank(results: Any, ax: Any) -> Any:
    evidence, ax = results.rank_selection, axes_for(ax)
    if "statistic" in evidence:
        ax.plot(evidence.index, evidence["statistic"], "o-", label="scores")
        ax.plot(evidence.index, evidence["threshold"], "s--", color="0.4", label="threshold")
        ax.set(xlabel="Factors fitted", ylabel="Top singular value of the scores")
    elif "held_out_loss" in evidence:
        ax.errorbar(
            evidence.index, evidence["held_out_loss"], evidence["se"], fmt="o-", label="loss"
        )
        ax.set(xlabel="Factors", ylabel="Mean loss in held-out cells")
    elif "nu" in evidence:
        ax.plot(evidence["nu"], evidence["criterion"], "o-", label="criterion (rank above)")
        for nu, rank, criterion in evidence[["nu", "rank", "criterion"]].to_numpy():
            ax.annotate(
                f"{rank:.0f}", (nu, criterion), (0, 6), textcoords="offset points", ha="center"
            )
        ax.set(xlabel="First-step penalty ν", ylabel="Information criterion", xscale="log")
    elif "criterion" in evidence:
        ax.plot(evidence.index, evidence["criterion"], "o-", label="criterion")
        ax.set(xlabel="Factors", ylabel="Criterion")
    else:
        values = results.singular_values
        ax.plot(values.index, values, "o-", label="first step")
        if "threshold" in evidence and len(evidence):
            ax.axhline(evidence["threshold"].iloc[0], ls="--", color="0.4", label="threshold")
        ax.set(xlabel="Component", ylabel="Singular value")
    ax.axvline(
        results.nu if "nu" in evidence else results.n_factors, color="C3", ls=":", label="used"
    )
    if "nu" not in evidence:
        ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set_title(f"Evidence on the rank (factors used: {results.n_factors})")
    ax.legend(frameon=False)
    return ax.figure


def draw_residuals(panel: Panel, residuals: Array, ax: Any) -> Any:
    ax = axes_for(ax, (7, 5))
    totals, counts, _ = _binned(panel, residuals)
    limit = np.quantile(np.abs(residuals), 0.98) or 1.0
    colours = load_pyplot().get_cmap("RdBu_r").with_extremes(bad="0.75")
    means = np.where(counts > 0, totals / np.maximum(counts, 1), np.nan)
    image = _heatmap(ax, panel.specification.axes, means, cmap=colours, vmin=-limit, vmax=limit)
    ax.figure.colorbar(image, ax=ax, label="Outcome less fitted value", extend="both")
    ax.set_title("Residuals" + " (grey: not in the fit)" * bool((counts == 0).any()))
    return ax.figure


def draw_missing(panel: Panel, ax: Any) -> Any:
    ax = axes_for(ax, (7, 5))
    _, counts, capacity = _binned(panel, np.zeros(len(panel.y)))
    _heatmap(ax, panel.specification.axes, counts / capacity, cmap="gray", vmin=0, vmax=1)
    ax.set_title("Cells that are absent or dropped, in black")
    return ax.figure


def _binned(panel: Panel, values: Array) -> tuple[Array, Array, Array]:
    """Return sums, counts and sizes of blocks of cells, few enough to draw."""
    axes, (entity, period) = panel.specification.axes, panel.ids.take(panel.rows)
    sizes = len(axes.entities), len(axes.calendar.labels)
    rows, columns = (np.arange(size) * min(size, _MOST_BINS) // size for size in sizes)
    capacity = np.outer(np.bincount(rows), np.bincount(columns))
    bins = rows[entity] * capacity.shape[1] + columns[period]
    totals, counts = (np.bincount(bins, weights, capacity.size) for weights in (values, None))
    return totals.reshape(capacity.shape), counts.reshape(capacity.shape), capacity


def _heatmap(ax: Any, axes: Any, grid: Array, **style: Any) -> Any:
    n, t = len(axes.entities), len(axes.calendar.labels)
    extent = (-0.5, t - 0.5, n - 0.5, -0.5)
    image = ax.imshow(grid, aspect="auto", interpolation="nearest", extent=extent, **style)
    label_axis(ax.xaxis, axes.calendar.labels, np.arange(t), "Period")
    label_axis(ax.yaxis, axes.entities, np.arange(n), "Entity", n if n <= _MOST_NAMED else 12)
    return image
