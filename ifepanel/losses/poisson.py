"""Half the Poisson deviance, used as a pseudo-likelihood: only the mean need be right."""

import numpy as np
from scipy import special

from ifepanel._typing import Array
from ifepanel.losses.base import Cells
from ifepanel.losses.single_index import SingleIndexLoss


class PoissonLoss(SingleIndexLoss):
    canonical = True
    outcome = "nonnegative"
    step_limit = 2.0
    default_cov = "HC2"  # a few large counts often carry most of an effect

    def at_index(self, y: Array, z: Array) -> tuple[Array, Array, Array]:
        mean = np.exp(z)
        score = mean - y
        return score + y * (np.log(y + (y == 0)) - z), score, mean

    def third(self, y: Array, z: Array, score: Array, curvature: Array) -> Array:
        return curvature

    def mean(self, z: Array) -> tuple[Array, Array, Array]:
        mean = np.exp(z)
        return mean, mean, mean

    def level(self, cells: Cells) -> float:
        return float(np.log(cells.y.mean()))

    def loglike(self, cells: Cells, total: float) -> tuple[float, float, float]:
        y = cells.y
        saturated = cells.weigh(special.xlogy(y, y) - y - special.gammaln(y + 1)).sum()
        return float(saturated - total), -1.0, 0.0

    def nonrobust_scale(self, total: float, df_resid: float, dispersion: float) -> float:
        return 1.0
