"""The log-likelihood behind AIC and BIC, whose ranking of models must not depend on units."""

import numpy as np

from ifepanel._typing import Array
from ifepanel.analysis.sample import Sample
from ifepanel.losses.linear import LinearLoss
from ifepanel.losses.poisson import PoissonLoss

_WHOLE, _LARGEST_COUNT = 1e-5, 1e9  # above that size, rounding would hide a fraction


def criteria_loglike(sample: Sample, llf: float, deviance: float) -> float:
    """Return `llf` for sampling weights of mean one and counts in their own unit, or else NaN."""
    loss = sample.loss
    weight = 1.0 if sample.spec.repeats_rows else sample.scaling.weight
    if isinstance(loss, LinearLoss):
        return llf  # the error variance takes up both units
    if not isinstance(loss, PoissonLoss) or sample.data is None:
        return llf / weight if loss.likelihood or isinstance(loss, PoissonLoss) else np.nan
    cells = sample.scaling.user_cells(sample.problem.cells)
    if (unit := _counting_unit(cells.y)) is None:
        return np.nan
    return loss.loglike(cells._replace(y=cells.y / unit), deviance / (2 * unit))[0] / weight


def _counting_unit(y: Array) -> float | None:
    """Return the step that makes `y` counts, such as 0.001 for counts in thousands."""
    distinct = np.unique(np.append(y, 0))
    for step in (1.0, float(np.diff(distinct).min())):
        counts = distinct / step
        if (
            counts[-1] < _LARGEST_COUNT
            and np.abs(counts - np.rint(counts)).max() < _WHOLE < counts[1]
        ):
            return step * int(np.gcd.reduce(np.rint(counts).astype(np.int64)))
    return None
