"""The logit with normal random coefficients, drawn anew in every cell.

The chance of a one depends on two indices, z = x'β̄ + π and v = x'Σx. The free form of θ is
(β̄, Cholesky factor of Σ), the natural one (β̄, Σ), the reported one (β̄, sd, corr).
"""

import numpy as np
from scipy import linalg, special

from ifepanel._typing import Array
from ifepanel.losses.base import Cells, Derivatives, Loss, Moments, Response, Terms
from ifepanel.losses.covariance_shape import CovarianceShape
from ifepanel.losses.logistic_normal import lower_tail

_START_SD = 0.3
_RESTART_SD = 0.05
_ROOT_STEP = 0.7
_DRIFTED_VARIANCE = 1e3


class MixedLogitLoss(Loss):
    """`random` indexes the rows of x; adding `shift` to those rows undoes their centring."""

    likelihood = True
    outcome = "binary"
    step_limit = 3.0
    ridge_scale = 0.03
    default_cov = "nonrobust"

    def __init__(self, random: Array, shift: Array, correlated: bool) -> None:
        self.random, self.shift = random, shift
        self.shape = CovarianceShape(len(random), correlated)
        self._typical_size = np.sqrt(len(random) * (1 + shift**2))

    def split(self, theta: Array) -> tuple[Array, Array]:
        return theta[: -self.shape.size], theta[-self.shape.size :]

    def random_regressors(self, x: Array) -> Array:
        return x[self.random] + self.shift[:, None]

    def indices(self, x: Array, theta: Array, pi: Array) -> tuple[Array, Array, Array]:
        """Return z, v and the design ∂v/∂Σ."""
        means, root = self.split(theta)
        varying, shape = self.random_regressors(x), self.shape
        design = varying * varying
        if shape.size > shape.dimension:
            off = slice(shape.dimension, None)
            design = np.vstack([design, 2 * varying[shape.rows[off]] * varying[shape.columns[off]]])
        return means @ x + pi, np.maximum(shape.from_root(root) @ design, 0), design

    def values(self, cells: Cells, theta: Array, pi: Array) -> Array:
        z, v, _ = self.indices(cells.x, theta, pi)
        return -_chance_of(cells.y, z, v)[0]

    def derivatives(self, cells: Cells, theta: Array, pi: Array) -> Derivatives:
        z, v, design = self.indices(cells.x, theta, pi)
        log_chance, (d1, d2, d3, d4) = _chance_of(cells.y, z, v)
        by_z, by_v = cells.weigh(-d1), cells.weigh(-0.5 * d2)
        zz = cells.weigh(d1 * d1 - d2)
        zv = cells.weigh(0.5 * (d1 * d2 - d3))
        vv = cells.weigh(0.25 * (d2 * d2 - d4))
        by_root = (self.shape.second @ self.split(theta)[1]).T @ design
        cross = np.vstack([cells.x * zz, by_root * zv])
        top = cross @ cells.x.T
        corner = (by_root * vv) @ by_root.T + np.tensordot(design @ by_v, self.shape.second, 1)
        hessian = np.hstack([top, np.vstack([top[len(cells.x) :].T, corner])])
        gradient = np.concatenate([cells.x @ by_z, by_root @ by_v])
        return Derivatives(-cells.weigh(log_chance).sum(), by_z, zz, cross, gradient, hessian)

    def moments(self, cells: Cells, theta: Array, pi: Array) -> Moments:
        z, v, design = self.indices(cells.x, theta, pi)
        rare = (z < 0).astype(float)
        log_chance, (d1, d2, d3, d4) = _chance_of(rare, z, v)
        chance = np.exp(log_chance)
        odds = chance / (1 - chance)
        skew = (1 - 2 * chance) / (1 - chance)
        surprise = np.where(cells.y == rare, -1.0, odds)

        def terms(first: Array, mixed: Array) -> Terms:
            # For an index a, `first` is ∂a p / p and `mixed` is ∂a∂z p / p.
            score_slope = odds * d1 * (mixed - skew * d1 * first)
            bend = score_slope + odds * (d1 * mixed + first * (d2 - skew * d1 * d1))
            slope = (
                odds * d1 * first if self.likelihood else surprise * (surprise * d1 * first + mixed)
            )
            return Terms(surprise * first, slope, score_slope, bend)

        by_z = terms(d1, d2)
        by_theta = [by_z.times(cells.x), terms(d2 / 2, d3 / 2).times(design)]
        relative = np.vstack([cells.x * d1, design * (d2 / 2)])
        information = (
            relative * cells.weigh(odds if self.likelihood else surprise**2)
        ) @ relative.T
        if not self.likelihood:
            own, k = cells.weigh(surprise), len(cells.x)
            information[:, :k] += np.vstack([cells.x * d2, design * (d3 / 2)]) * own @ cells.x.T
            information[:, k:] += (
                np.vstack([cells.x * (d3 / 2), design * (d4 / 4)]) * own @ design.T
            )
        return Moments(by_z, by_theta, by_z.slope, information)

    def response(self, x: Array, theta: Array, pi: Array) -> Response:
        z, v, design = self.indices(x, theta, pi)
        log_chance, ratios = _chance_of(np.ones_like(z), z, v)
        chance = np.exp(log_chance)
        slope, bend = chance * ratios[:2]
        return Response(chance, slope, bend, np.vstack([x * slope, design * (bend / 2)]))

    def start(self, n_regressors: int) -> Array:
        root = self.shape.elements(np.diag(_START_SD / self._typical_size))
        return np.concatenate([np.zeros(n_regressors), root])

    def level(self, cells: Cells) -> float:
        return float(special.logit(cells.y.mean()))

    def restart(self, theta: Array) -> Array:
        """Lift standard deviations off zero, where their gradient vanishes whatever the data."""
        theta = theta.copy()
        diagonal = self.split(theta)[1][: self.shape.dimension]
        floor = _RESTART_SD / self._typical_size
        diagonal[:] = np.copysign(np.maximum(np.abs(diagonal), floor), diagonal)
        return theta

    def shortened(self, theta: Array, step: Array) -> Array:
        """Let Σ grow by stages: far out the loss is a plateau, which one leap could reach."""
        (means, root), sizes = self.split(step), self._typical_size[self.shape.rows]
        allowed = _ROOT_STEP * np.maximum(np.linalg.norm(self.split(theta)[1] * sizes), 1)
        return np.concatenate(
            [means, root * min(1, allowed / (np.linalg.norm(root * sizes) + 1e-300))]
        )

    def has_drifted(self, theta: Array) -> bool:
        return bool(np.sum(self.split(theta)[1] ** 2) > _DRIFTED_VARIANCE)

    def natural(self, theta: Array) -> Array:
        means, root = self.split(theta)
        return np.concatenate([means, self.shape.from_root(root)])

    def free(self, natural: Array) -> Array:
        means, elements = self.split(natural)
        return np.concatenate([means, self.shape.to_root(elements)])

    def constrain(self, natural: Array, information: Array) -> Array:
        means, elements = self.split(natural)
        k = len(means)
        follow = np.linalg.solve(information[:k, :k], information[:k, k:])
        valid = self.shape.project(elements, information[k:, k:] - information[k:, :k] @ follow)
        return np.concatenate([means - follow @ (valid - elements), valid])

    def report(self, natural: Array) -> tuple[Array, Array]:
        means, elements = self.split(natural)
        described, jacobian = self.shape.describe(elements)
        return np.concatenate([means, described]), linalg.block_diag(np.eye(len(means)), jacobian)

    def unreport(self, reported: Array) -> Array:
        means, described = self.split(reported)
        return np.concatenate([means, self.shape.from_description(described)])

    def names(self, regressors: list[str]) -> list[str]:
        return [*regressors, *self.shape.names([regressors[j] for j in self.random])]

    def units(self, scale: Array) -> Array:
        n_correlations = self.shape.size - self.shape.dimension
        return np.concatenate([scale, scale[self.random], np.ones(n_correlations)])


def _chance_of(y: Array, z: Array, v: Array) -> tuple[Array, Array]:
    """Return the log chance P of each outcome and the ratios ∂zᵏP / P for k = 1..4."""
    sign = 2 * y - 1
    likely = sign * z > 0
    log_tail, ratios = lower_tail(-np.abs(z), v)
    tail = np.exp(log_tail)
    rest = 1 - tail
    share = np.where(likely, tail / rest, 1.0)
    ratios[0::2] *= share * sign
    ratios[1::2] *= share * (1 - 2.0 * likely)
    return np.where(likely, np.log(rest), log_tail), ratios
