"""The logit likelihood."""

import numpy as np
from scipy import special

from ifepanel._typing import Array
from ifepanel.losses.base import Cells
from ifepanel.losses.single_index import SingleIndexLoss

_PER_PRODUCT = 64  # numbers in [1, 2], far from overflow


class LogitLoss(SingleIndexLoss):
    likelihood = True
    canonical = True
    outcome = "binary"
    step_limit = 3.0
    ridge_scale = 0.1
    default_cov = "nonrobust"

    def at_index(self, y: Array, z: Array) -> tuple[Array, Array, Array]:
        hinge, normaliser, score, curvature = _one_exponential(y, z)
        return hinge + np.log(normaliser), score, curvature

    def summed_at_index(self, cells: Cells, z: Array) -> tuple[float, Array, Array]:
        if cells.weights is not None:
            return super().summed_at_index(cells, z)
        hinge, normaliser, score, curvature = _one_exponential(cells.y, z)
        whole = len(z) - len(z) % _PER_PRODUCT
        # A logarithm costs as much as the rest together, so take it of products.
        products = normaliser[:whole].reshape(_PER_PRODUCT, -1).prod(axis=0)
        total = hinge.sum() + np.log(products).sum() + np.log(normaliser[whole:]).sum()
        return float(total), score, curvature

    def third(self, y: Array, z: Array, score: Array, curvature: Array) -> Array:
        return curvature * (1 - 2 * (score + y))

    def mean(self, z: Array) -> tuple[Array, Array, Array]:
        _, _, chance, slope = _one_exponential(np.zeros_like(z), z)
        return chance, slope, slope * (1 - 2 * chance)

    def level(self, cells: Cells) -> float:
        return float(special.logit(cells.y.mean()))


def _one_exponential(y: Array, z: Array) -> tuple[Array, Array, Array, Array]:
    """Return h and m with ℓ = h + log m, then ∂zℓ and ∂z²ℓ, accurate in both tails."""
    sign = 1 - 2 * y
    against = sign * z
    odds = np.exp(-np.abs(z))
    normaliser = 1 + odds
    larger = 1 / normaliser
    curvature = odds * larger * larger
    score = np.maximum(odds, against > 0, out=odds)
    score *= larger
    score *= sign
    return np.maximum(against, 0, out=against), normaliser, score, curvature
