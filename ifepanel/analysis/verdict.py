"""Whether a fit and its robust counterpart tell the same story."""

import numpy as np
from scipy import special

from ifepanel._errors import some
from ifepanel.analysis.fit import Fit

# Two equal intervals give 0.95. A shift of 1.3 standard errors, or a robust error that is 1.7 times
# as large, gives this much.
_AGREE = 0.75


def disagreements(fit: Fit, robust: Fit) -> list[str]:
    """Name the slopes whose 95% interval probably misses, if the robust estimates are right."""
    names = fit.sample.spec.design.names
    critical = special.ndtri(0.975) if fit.df is None else special.stdtrit(fit.df, 0.975)
    shift, margin = robust.params() - fit.params(), critical * fit.errors
    with np.errstate(all="ignore"):
        upper, lower = special.ndtr((np.outer([1, -1], margin) - shift) / robust.errors)
    return [name for name, held in zip(names, upper - lower, strict=False) if not held >= _AGREE]


def verdict(fit: Fit, robust: Fit) -> str:
    if not robust.record.converged:
        return "The robust fit did not converge, so it cannot confirm the first estimates."
    if not fit.record.converged:
        return "The first fit did not converge: report the robust estimates."
    if names := disagreements(fit, robust):
        return f"The two disagree on {some(names, 3)}: report the robust estimates."
    return "The two agree: report the first estimates."
