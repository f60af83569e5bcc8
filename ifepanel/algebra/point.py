"""One value of all the parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ifepanel._typing import Array


@dataclass(frozen=True)
class Point:
    """θ and the parts of π = constant + entity effect + time effect + λ'f.

    An absent part has size zero: `constant` is (0,) or (1,), the additive effects (N, 0) or
    (N, 1) and (T, 0) or (T, 1). As one vector, the order is θ, the constant, each entity's
    (λ, effect), each period's (f, effect).
    """

    theta: Array
    constant: Array
    loadings: Array
    factors: Array
    entity_effects: Array
    time_effects: Array

    @property
    def rank(self) -> int:
        return self.factors.shape[1]

    @property
    def n_common(self) -> int:
        return len(self.theta) + len(self.constant)

    @property
    def has_effects(self) -> bool:
        return bool(self.rank or self.entity_effects.size or self.time_effects.size)

    @cached_property
    def period_design(self) -> Array:
        """What multiplies an entity's own parameters, in each period."""
        ones = np.ones((len(self.factors), self.entity_effects.shape[1]))
        return np.hstack([self.factors, ones])

    @cached_property
    def entity_design(self) -> Array:
        """What multiplies a period's own parameters, for each entity."""
        ones = np.ones((len(self.loadings), self.time_effects.shape[1]))
        return np.hstack([self.loadings, ones])

    @cached_property
    def sides(self) -> tuple[Array, Array]:
        """Two matrices whose product is π without the constant."""
        left = np.hstack([self.entity_design, self.entity_effects])
        ones = self.period_design[:, self.rank :]
        return left, np.hstack([self.factors, self.time_effects, ones])

    @property
    def squared_norm(self) -> float:
        return float(np.sum(self.loadings**2) + np.sum(self.factors**2))

    @property
    def singular_values(self) -> Array:
        """Those of ΛF', for a balanced point."""
        return np.sum(self.factors**2, axis=0)

    def split_effects(self, vectors: Array) -> tuple[Array, Array]:
        """View the effects' part (..., size) of vectors as one row an entity and one a period."""
        n, width = len(self.loadings), self.period_design.shape[1]
        lead = vectors.shape[:-1]
        by_entity = vectors[..., : n * width].reshape(*lead, n, width)
        shape = (*lead, len(self.factors), self.entity_design.shape[1])
        return by_entity, vectors[..., n * width :].reshape(shape)

    def moved(self, step: Array) -> Point:
        p, r = len(self.theta), self.rank
        by_entity, by_period = self.split_effects(step[self.n_common :])
        return Point(
            self.theta + step[:p],
            self.constant + step[p : self.n_common],
            self.loadings + by_entity[:, :r],
            self.factors + by_period[:, :r],
            self.entity_effects + by_entity[:, r:],
            self.time_effects + by_period[:, r:],
        )

    def balanced(self) -> Point:
        """Rewrite the same π with the least ridge penalty: Λ'Λ = F'F, diagonal and descending."""
        if self.rank == 0:
            return self
        loadings, factors = self.loadings, self.factors
        entity_effects, time_effects = self.entity_effects, self.time_effects
        if entity_effects.size:
            mean = factors.mean(axis=0, keepdims=True)
            factors, entity_effects = factors - mean, entity_effects + loadings @ mean.T
        if time_effects.size:
            mean = loadings.mean(axis=0, keepdims=True)
            loadings, time_effects = loadings - mean, time_effects + factors @ mean.T
        (left, left_root), (right, right_root) = np.linalg.qr(loadings), np.linalg.qr(factors)
        u, values, vt = np.linalg.svd(left_root @ right_root.T)
        root = np.sqrt(values)
        loadings, factors = left @ (u * root), right @ (vt.T * root)
        return Point(self.theta, self.constant, loadings, factors, entity_effects, time_effects)

    def with_factors(self, loadings: Array, factors: Array) -> Point:
        return replace(self, loadings=loadings, factors=factors)

    def keeping(self, columns: slice | Array) -> Point:
        return self.with_factors(self.loadings[:, columns], self.factors[:, columns])

    def extended(self, loadings: Array, factors: Array) -> Point:
        return self.with_factors(
            np.hstack([self.loadings, loadings]), np.hstack([self.factors, factors])
        )

    def restricted(self, entities: Array, periods: Array) -> Point:
        return replace(
            self,
            loadings=self.loadings[entities],
            factors=self.factors[periods],
            entity_effects=self.entity_effects[entities],
            time_effects=self.time_effects[periods],
        )
