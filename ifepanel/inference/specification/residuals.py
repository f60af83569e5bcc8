"""A fit's scores by cell, with what fitting the effects did to them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ifepanel._typing import Array
from ifepanel.algebra.effects_hessian import add_ridge, gram_blocks, invert_blocks
from ifepanel.algebra.least_squares import fitted_on
from ifepanel.inference.covariance import MOST_LEVERAGE
from ifepanel.inference.projection import Projection, invert_information
from ifepanel.inference.robust.runs import Runs

# A sum of k self-normalised terms is at most √k, and its tail is far from normal below this.
_FEWEST_TERMS = 5


class Untestable(Exception):
    """The panel or the model does not allow a test; the message says why."""


class Evidence(NamedTuple):
    """Statistics that are standard normal under the null; NaN where there is too little to test."""

    z: Array
    one_sided: bool
    by_regressor: bool = False
    correlation: float = np.nan  # the size of the departure, where it is a correlation


class Residuals:
    """`clock` is each period's place in the calendar, or None if the periods have no order."""

    def __init__(self, projection: Projection, clock: Array | None) -> None:
        self.projection, self.clock = projection, clock
        self.point, self.layout = projection.point, projection.problem.layout
        self.score, self.curvature = projection.score, projection.curvature
        if self.curvature.min() < 0:
            # A kernel's observed curvature is mostly noise, so its mean stands in.
            ones = projection.problem.cells.weigh(np.ones(self.layout.size))
            self.curvature = self.curvature.mean() * ones

    @cached_property
    def runs(self) -> Runs:
        if self.clock is None:
            raise Untestable("the periods have no order")
        return Runs(self.layout, self.clock)

    @cached_property
    def inverses(self) -> list[Array]:
        """Each entity's and each period's inverse Hessian in its own effects."""
        blocks = gram_blocks(self.layout.matrix(self.curvature), self.point)
        ridge = self.projection.problem.ridge
        return [invert_blocks(side) for side in add_ridge(blocks, self.point.rank, ridge)]

    @cached_property
    def designs(self) -> tuple[Array, Array]:
        """What multiplies the entity's own effects in each cell, and the period's."""
        point, layout = self.point, self.layout
        return point.period_design[layout.period], layout.per_cell(point.entity_design)

    @cached_property
    def reaches(self) -> tuple[Array, Array]:
        """A_i⁻¹f_t and C_t⁻¹λ_i in each cell."""
        labels = self.layout.entity, self.layout.period
        by_entity, by_period = (
            times_own(*side) for side in zip(self.inverses, labels, self.designs, strict=True)
        )
        return by_entity, by_period

    @cached_property
    def unfitted(self) -> tuple[Array, Array]:
        """One less each cell's leverage on its entity's effects, and on its period's."""
        by_entity, by_period = (
            1 - np.clip(self.curvature * np.sum(reach * design, axis=1), 0, MOST_LEVERAGE)
            for reach, design in zip(self.reaches, self.designs, strict=True)
        )
        return by_entity, by_period

    @cached_property
    def scale(self) -> Array:
        """Evens out the entities and the periods, so that no large one decides a test."""
        variance, scale = self.projection.score_variance, np.ones(self.layout.size)
        for labels in (self.layout.entity, self.layout.period):
            means = np.bincount(labels, variance * scale**2) / np.bincount(labels)
            scale = scale / np.sqrt(means + 0.1 * np.median(means) + 1e-300)[labels]
        return scale

    @cached_property
    def within(self) -> Array:
        """The index's derivatives in θ and the constant, less their fit on the effects."""
        projection, rows = self.projection, []
        for piece in projection.pieces():
            slope = np.where(piece.pi.slope, piece.pi.slope, np.inf)
            fitted = fitted_on(piece.block, self.point, projection.coefficients)
            rows.append(piece.rows("slope") / slope - fitted)
        return np.hstack(rows)

    @cached_property
    def influence(self) -> Array:
        """Each cell's part in the error of θ and the constant."""
        return -invert_information(self.projection)[0] @ self.projection.scores()

    def clustered_z(self, total: float, terms: Array) -> float:
        """Cluster a sum's terms by entity or by period, whichever is more cautious."""
        centred = terms - terms.mean()
        sums = [np.bincount(labels, centred) for labels in (self.layout.entity, self.layout.period)]
        if not has_many_terms(sums[0]):
            return np.nan
        return float(total / np.sqrt(max(s @ s * len(s) / (len(s) - 1) for s in sums)))


def times_own(blocks: Array, labels: Array, rows: Array) -> Array:
    """Multiply each cell's row by the block of its label."""
    product = np.empty_like(rows)
    for a in range(rows.shape[1]):
        product[:, a] = np.einsum("nb,nb->n", blocks[labels, a], rows)
    return product


def grams(labels: Array, weights: Array, design: Array) -> Array:
    """Return Σ w d d' over the cells of each label."""
    width = design.shape[1]
    sums = np.empty((labels.max() + 1, width, width))
    for a, b in zip(*np.triu_indices(width), strict=True):
        sums[:, a, b] = sums[:, b, a] = np.bincount(labels, weights * design[:, a] * design[:, b])
    return sums


def fit_within(labels: Array, weights: Array, design: Array, weighted: Array) -> Array:
    """Return the fit of each row of `weighted` / `weights` on the design, within each label."""
    fitted = np.zeros_like(weighted)
    if design.shape[1]:
        reach = times_own(invert_blocks(grams(labels, weights, design)), labels, design)
        for row, values in zip(fitted, weighted, strict=True):
            for column, own in zip(design.T, reach.T, strict=True):
                row += own * np.bincount(labels, values * column)[labels]
    return fitted


def has_many_terms(terms: Array) -> bool:
    """Tell whether a sum is spread over enough terms, in effect, to be about normal."""
    size = np.abs(terms) / (np.abs(terms).max(initial=0) + 1e-300)
    return bool(size.sum() ** 2 > _FEWEST_TERMS * (size @ size))


def self_normalised(terms: Array) -> float:
    """Return the z statistic of uncorrelated terms whose mean is zero under the null."""
    return float(terms.sum() / np.linalg.norm(terms)) if has_many_terms(terms) else np.nan
