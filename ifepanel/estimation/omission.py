"""A test, in the manner of Mundlak's, for an omitted factor that a regressor follows.

The slopes take up such a factor and leave too little of it in the scores to be seen. But the
regressor's common part and its remainder then want different slopes.
"""

from typing import NamedTuple

import numpy as np

from ifepanel._typing import Array, Matrix
from ifepanel.algebra.conjugate_gradients import solve
from ifepanel.algebra.effects_hessian import EffectsHessian
from ifepanel.algebra.layout import Block
from ifepanel.algebra.least_squares import EffectSums, fitted_on
from ifepanel.algebra.point import Point
from ifepanel.solvers.problem import Problem
from ifepanel.solvers.quadratic import Quadratic

_SUSPECT, _REJECTED = 3.0, 4.0  # z in the screen and the test: high, as the worst is tested
_RANK, _SPARE = 2, 2  # two components hold an entity part and a period part
_TOL, _COLLINEAR = 1e-4, 1e-3


class Omission(NamedTuple):
    regressor: int
    z: float
    shift: Array  # in the slopes, if the regressor's common part had a slope of its own


class _CommonPart(NamedTuple):
    regressor: int
    left: Array
    right: Array

    def on(self, block: Block) -> Array:
        return block.layout.expand(self.left[block.entities], self.right)


def find_omission(model: Quadratic) -> Omission | None:
    """Test the most suspect regressor, and return the finding if the test rejects.

    The test takes the regressors as strictly exogenous, and allows for serial correlation.
    """
    problem, point, score = model.problem, model.point, model.score
    suspect = _suspect(problem, point, score) if problem.loss.has_index else None
    if suspect is None:
        return None
    layout, x, metric = problem.layout, problem.cells.x, model.metric

    def columns(block: Block) -> Array:
        constant = np.ones((len(point.constant), block.layout.size))
        return np.vstack([x[:, block.cells], constant, suspect.on(block)])

    k = len(x) + len(point.constant) + 1
    gram, sums = np.zeros((k, k)), EffectSums(point, k)
    for block in layout.blocks:
        plain = columns(block)
        weighted = plain * metric[block.cells]
        gram += weighted @ plain.T
        sums.add(block, weighted)
    targets, whole = sums.vectors(), gram[-1, -1]
    effects = solve(EffectsHessian(layout, point, metric), targets, _TOL)[0]
    unit = np.sqrt(np.diag(gram)[:-1]) + 1e-150
    gram -= effects @ targets.T
    scaled = gram[:-1, :-1] / np.outer(unit, unit)
    slopes = np.linalg.lstsq(scaled, gram[:-1, -1] / unit, rcond=10 * _TOL**2)[0] / unit
    remainder = np.append(-slopes, 1)
    information = remainder @ gram @ remainder
    if not information > _COLLINEAR * whole:
        return None
    total = by_cell = by_entity = 0.0
    for block in layout.blocks:
        own = remainder @ columns(block) - fitted_on(block, point, (remainder @ effects)[None])[0]
        pull = score[block.cells] * own
        clusters = np.add.reduceat(pull, block.layout.starts[:-1])
        total += clusters.sum()
        by_cell, by_entity = by_cell + pull @ pull, by_entity + clusters @ clusters
    z = abs(total) / np.sqrt(max(by_cell, by_entity) + 1e-300)
    shift = slopes[: len(x)] * total / information
    return Omission(suspect.regressor, float(z), shift) if z > _REJECTED else None


def _suspect(problem: Problem, point: Point, score: Array) -> _CommonPart | None:
    """Return the common part that best predicts the scores, if any does so beyond chance."""
    layout = problem.layout
    known = [_basis(design) for design in (point.entity_design, point.period_design)]
    found, strongest = None, _SUSPECT
    for j, x in enumerate(problem.cells.x):
        centred = np.subtract(x, x.mean(), dtype=np.float32)
        part = _CommonPart(j, *_leading_components(layout.matrix(centred), *known))
        total = squares = 0.0
        for block in layout.blocks:
            pull = score[block.cells] * part.on(block)
            total, squares = total + pull.sum(), squares + pull @ pull
        if total**2 > strongest**2 * squares:
            found, strongest = part, abs(total) / np.sqrt(squares)
    return found


def _leading_components(matrix: Matrix, loadings: Array, factors: Array) -> tuple[Array, Array]:
    """Return those outside the given spans, roughly, by power iterations."""
    right = np.random.default_rng(0).standard_normal((matrix.shape[1], _RANK + _SPARE))
    for _ in range(2):
        left = _basis(_outside(matrix @ _basis(_outside(right, factors)), loadings))
        right = _outside(matrix.T @ left, factors)
    vectors, values, rotation = np.linalg.svd(right.astype(float), full_matrices=False)
    return left @ rotation[:_RANK].T, vectors[:, :_RANK] * values[:_RANK]


def _outside(columns: Array, basis: Array) -> Array:
    return columns - basis @ (basis.T @ columns)


def _basis(columns: Array) -> Array:
    return np.linalg.qr(columns)[0].astype(np.float32)
