"""Preconditioned conjugate gradients: plain for many right-hand sides, and in a trust region."""

from typing import NamedTuple, Protocol

import numpy as np

from ifepanel._typing import Array


class Operator(Protocol):
    def multiply(self, vectors: Array) -> Array: ...

    def precondition(self, vectors: Array) -> Array: ...


class Step(NamedTuple):
    vector: Array
    length: float  # in the preconditioner's norm
    decrease: float  # predicted by the quadratic model
    interior: bool  # a Newton step, not one cut short


def solve(operator: Operator, rhs: Array, tol: float = 1e-7) -> tuple[Array, bool]:
    """Solve for each row of `rhs`; singular but consistent systems are allowed."""
    solution, residual = np.zeros_like(rhs), rhs.copy()
    direction = operator.precondition(residual)
    size = np.einsum("kn,kn->k", residual, direction)
    target = tol**2 * size
    for _ in range(200 + min(4 * rhs.shape[1], 5000)):
        live = np.flatnonzero(size > target)
        if not live.size:
            break
        moving = direction[live]
        product = operator.multiply(moving)
        length = (size[live] / np.einsum("kn,kn->k", moving, product))[:, None]
        solution[live] += length * moving
        residual[live] -= length * product
        smoothed = operator.precondition(residual[live])
        reached = np.einsum("kn,kn->k", residual[live], smoothed)
        direction[live] = smoothed + (reached / size[live])[:, None] * moving
        size[live] = reached
    return solution, bool(np.all(size <= target))


def trust_region_step(operator: Operator, gradient: Array, radius: float, tol: float) -> Step:
    """Minimise the quadratic model within `radius`, by Steihaug's method."""
    step, residual = np.zeros_like(gradient), -gradient
    direction = operator.precondition(residual[None])[0]
    size = float(residual @ direction)
    target = tol**2 * size
    step_norm, overlap, direction_norm, decrease = 0.0, 0.0, size, 0.0
    for _ in range(50 + min(2 * len(gradient), 500)):
        if not target < size < np.inf:
            break
        product = operator.multiply(direction[None])[0]
        curvature = float(direction @ product)
        # Products, since a Python float raises where its power overflows.
        room = np.sqrt(overlap * overlap + direction_norm * max(radius * radius - step_norm, 0.0))
        to_edge = (room - overlap) / direction_norm
        if curvature * to_edge <= size:
            decrease += to_edge * size - 0.5 * to_edge**2 * curvature
            return Step(step + to_edge * direction, radius, decrease, False)
        length = size / curvature
        step += length * direction
        decrease += 0.5 * length * size
        step_norm += length * (2 * overlap + length * direction_norm)
        residual -= length * product
        smoothed = operator.precondition(residual[None])[0]
        reached = float(residual @ smoothed)
        ratio, size = reached / size, reached
        overlap = ratio * (overlap + length * direction_norm)
        direction_norm = size + ratio * ratio * direction_norm
        direction = smoothed + ratio * direction
    return Step(step, float(np.sqrt(step_norm)), decrease, True)
