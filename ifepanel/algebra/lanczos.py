"""A quadratic model on the Krylov subspace of its gradient, where a trust region is easy.

Unlike conjugate gradients cut short, this goes on improving a step that meets negative curvature,
and gives a shorter step without new products.
"""

from collections.abc import Callable
from math import sqrt
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack
from scipy.linalg.blas import daxpy

from ifepanel._typing import Array

_AT_EDGE = 0.3  # the accuracy of a step that the region cuts short, which is rough anyway
_FEWEST, _MOST, _STORED = 50, 400, 10_000_000  # vectors, and the numbers in them


class System(Protocol):
    gradient: Array

    @property
    def in_parameters(self) -> Callable[[Array], Array]:
        """What turns a move into a step."""

    def precondition(self, vector: Array) -> Array:
        """Smooth a residual, after dropping from it, in place, any part that is constrained."""

    def multiply(self, vector: Array) -> tuple[Array, Array]:
        """Return the Hessian's product, and the move that `vector` means."""


class Step(NamedTuple):
    vector: Array
    length: float  # in the preconditioner's norm
    decrease: float  # predicted by the quadratic model
    interior: bool  # a Newton step, not one cut short


class Subspace:
    """`slope` is the gradient's squared length in the preconditioner's norm."""

    def __init__(self, system: System) -> None:
        self._first = system.precondition(system.gradient)
        self.slope = max(float(system.gradient.dot(self._first)), 0.0)
        self._moves: list[Array] = []
        self._in_parameters = system.in_parameters

    def grow(self, system: System, radius: float, tol: float) -> None:
        """Add directions until the step within `radius` leaves a share `tol` of the gradient."""
        residual, smoothed = system.gradient, self._first
        first = norm = sqrt(self.slope)
        diagonal, beside, previous, earlier_norm = [], [], residual, np.inf
        most = min(max(_STORED // max(len(residual), 1), _FEWEST), _MOST)
        for j in range(1, most + 1):
            if not 0 < norm < np.inf:
                break
            product, move = system.multiply(direction := smoothed / norm)
            diagonal.append(float(direction.dot(product)))
            product = daxpy(residual, product, a=-diagonal[-1] / norm)
            product = daxpy(previous, product, a=-norm / earlier_norm)
            previous, earlier_norm, residual = residual, norm, product
            smoothed = system.precondition(residual)
            norm = sqrt(max(residual.dot(smoothed), 0))
            beside.append(norm)
            self._moves.append(move)
            if j % (1 + j // 16) == 0 or j == most or not 0 < norm < np.inf:
                values, self._rotation, _ = lapack.dstev(diagonal, beside[: max(j - 1, 1)])
                self._curvatures, self._pulls = values, first * self._rotation[0]
                weights, interior = self._weights(radius)
                left = norm * abs(self._rotation[-1].dot(weights))
                if not left > (tol if interior else _AT_EDGE) * first:
                    break

    def step(self, radius: float, size: int) -> Step:
        if not self._moves:
            return Step(np.zeros(size), 0.0, 0.0, True)
        weights, interior = self._weights(radius)
        decrease = -float(weights @ (self._pulls + 0.5 * self._curvatures * weights))
        vector = self._in_parameters(self._rotation.dot(weights).dot(self._moves))
        return Step(vector, sqrt(weights.dot(weights)), decrease, interior)

    def _weights(self, radius: float) -> tuple[Array, bool]:
        """Minimise within `radius` by Newton's method on the multiplier (Moré and Sorensen)."""
        curvatures, pulls = self._curvatures, self._pulls
        if curvatures[0] > 0:
            weights = pulls / curvatures
            if weights.dot(weights) <= radius * radius:
                return -weights, True
        lifted = curvatures - min(curvatures[0], 0)
        lifted += max((np.abs(pulls) / radius - lifted).max(), 1e-300)
        for _ in range(30):
            weights = pulls / lifted
            squared = weights.dot(weights)
            if not squared > (1.02 * radius) * (1.02 * radius):
                break
            lifted += (np.sqrt(squared) / radius - 1) * squared / weights.dot(weights / lifted)
        return -weights, False
