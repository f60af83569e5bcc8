"""The loss as a function of θ alone, with the effects minimised out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ifepanel._typing import Array
from ifepanel.estimation.conjugate_gradients import solve
from ifepanel.estimation.newton import minimise
from ifepanel.estimation.point import Point
from ifepanel.estimation.problem import Problem
from ifepanel.estimation.quadratic import Quadratic


class Profile(NamedTuple):
    """The penalised loss and its derivatives in the free θ."""

    value: float
    gradient: Array
    hessian: Array
    converged: bool


def profile(problem: Problem, start: Point, theta: Array, *, curvature: bool) -> Profile:
    solution = minimise(problem, replace(start, theta=theta), free="effects", tol=1e-12)
    model, p = Quadratic(problem, solution.point, "effects", exact=True), len(theta)
    hessian, solved = np.empty((0, 0)), True
    if curvature:
        coupling = np.hstack([np.zeros((p, p)), model.common[:p, p:], model.cross[:p]])
        response, solved = solve(model, coupling, 1e-6)
        hessian = model.common[:p, :p] - response @ coupling.T
    return Profile(model.value, model.gradient[:p], hessian, solution.converged and solved)
