"""Preconditioned conjugate gradients for many right-hand sides at once."""

from typing import Protocol

import numpy as np

from ifepanel._typing import Array
from ifepanel.algebra.effects_hessian import EffectsHessian
from ifepanel.algebra.schur import Schur

_PRODUCTS_A_DIGIT = 1.5  # what a real panel's reduced equations usually take


class Operator(Protocol):
    def multiply(self, vectors: Array) -> Array: ...

    def precondition(self, vectors: Array) -> Array: ...


def solve(operator: Operator, rhs: Array, tol: float = 1e-7) -> tuple[Array, bool]:
    """Solve for each row of `rhs`; singular but consistent systems are allowed."""
    if not rhs.size:
        return np.zeros_like(rhs), True
    most = 200 + min(4 * rhs.shape[1], 5000)
    if isinstance(operator, EffectsHessian) and (schur := Schur(operator)).can_reach(tol):
        solution, solved = _by_elimination(schur, rhs, tol, most)
        if solved:
            return solution, True
    sizes = np.einsum("kn,kn->k", rhs, operator.precondition(rhs))
    return _iterate(operator, rhs.copy(), tol**2 * sizes, most)


def _by_elimination(schur: Schur, rhs: Array, tol: float, most: int) -> tuple[Array, bool]:
    """Iterate for as long as a direct solve would take, unless that is surely the cheaper."""
    residual, sizes = schur.eliminate(rhs)
    target, budget = tol**2 * sizes, schur.products_worth_a_factor(len(rhs))
    solution, solved = np.zeros_like(residual), False
    if budget > -_PRODUCTS_A_DIGIT * np.log10(tol):
        solution, solved = _iterate(schur, residual, target, int(min(budget, most)))
    if not solved and np.isfinite(budget):
        schur.factorise()
        rest, solved = _iterate(schur, residual, target, most)
        solution += rest
    return schur.restore(rhs, solution), solved


def _iterate(operator: Operator, residual: Array, target: Array, most: int) -> tuple[Array, bool]:
    """Reduce `residual`, in place, until each row's preconditioned square is below `target`."""
    solution, direction = np.zeros_like(residual), operator.precondition(residual)
    size = np.einsum("kn,kn->k", residual, direction)
    for _ in range(most):
        if not (unfinished := size > target).any():
            break
        live = slice(None) if unfinished.all() else np.flatnonzero(unfinished)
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
