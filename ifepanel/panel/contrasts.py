"""The changes in the regressors whose average effects `get_margeff` reports."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ifepanel._typing import Array
from ifepanel.panel.design import Design, evaluate_factor
from ifepanel.panel.variables import Variables

_STEP = 1e-4  # of a standard deviation


class Change(NamedTuple):
    """Some factors' values after and before a change of size `width`, by row."""

    name: str
    discrete: bool
    after: dict[int, Array]
    before: dict[int, Array]
    width: Array

    def regressors(self, design: Design, values: list[Array], rows: slice) -> tuple[Array, ...]:
        """Return the regressors after and before the change, and its size, on some rows."""
        width = self.width[rows]
        sides = (
            [side.get(k, value)[..., rows] for k, value in enumerate(values)]
            for side in (self.after, self.before)
        )
        after, before = (design.matrix(side, len(width)) for side in sides)
        return after, before, width


def changes(
    design: Design, variables: Variables, values: list[Array], namespace: dict[str, Any]
) -> Iterator[Change]:
    """Yield a change for each numeric variable, each indicator, and each level but the first."""
    steps = [_is_step(design, k, variables, values) for k in range(len(values))]
    done: set[str] = set()
    for k, factor in enumerate(design.factors):
        n, name = values[k].shape[-1], factor.expression.name
        if factor.levels is not None:
            base = _reference_level(design, k)
            for code, level in enumerate(factor.levels):
                if code != base:
                    after, before = ({k: np.broadcast_to(c, n)} for c in (code, base))
                    yield Change(f"{name}[T.{level}]", True, after, before, _ones(n))
        elif steps[k]:
            yield Change(name, True, {k: np.ones((1, n))}, {k: np.zeros((1, n))}, _ones(n))
        else:
            for variable in factor.expression.variables:
                if variable not in done and variables[variable].dtype.kind in "fib":
                    done.add(variable)
                    moved = [
                        j
                        for j, other in enumerate(design.factors)
                        if variable in other.expression.variables and not steps[j]
                    ]
                    yield _of_variable(design, variable, moved, variables, namespace)


def _ones(n: int) -> Array:
    return np.broadcast_to(1.0, n)


def _is_binary(values: Array) -> bool:
    return bool(np.all((values == 0) | (values == 1)))


def _is_step(design: Design, k: int, variables: Variables, values: list[Array]) -> bool:
    """Tell whether a factor is a category or an indicator made from other things, like x > 0."""
    factor = design.factors[k]
    inputs = (variables[name].to_numpy() for name in factor.expression.variables)
    made_from_dummies = all(x.dtype.kind in "fib" and _is_binary(x) for x in inputs)
    indicator = len(values[k]) == 1 and _is_binary(values[k]) and not made_from_dummies
    return factor.levels is not None or indicator


def _reference_level(design: Design, k: int) -> int:
    for product in design.products:
        contrast = product.contrasts[product.factors.index(k)] if k in product.factors else None
        if contrast is not None and (zero := np.flatnonzero(~contrast.any(axis=1))).size:
            return int(zero[0])
    return 0


def _of_variable(
    design: Design,
    name: str,
    moved: list[int],
    variables: Variables,
    namespace: dict[str, Any],
) -> Change:
    x = variables[name].to_numpy(float)

    def at(new: Array) -> dict[int, Array]:
        changed = {**variables, name: pd.Series(new)}
        return {k: evaluate_factor(design.factors[k], changed, namespace) for k in moved}

    if _is_binary(x):
        return Change(name, True, at(np.ones_like(x)), at(np.zeros_like(x)), _ones(len(x)))
    spread = x.std() or np.abs(x).max()
    step = np.full(len(x), _STEP * spread)
    if all(design.factors[k].expression.is_variable for k in moved):
        return Change(name, False, at(x + step), at(x - step), 2 * step)
    # Steps stay within the data's range, where splines are defined, and keep the sign, for logs.
    step = np.where(x == 0, step, _STEP * np.clip(np.abs(x), 1e-4 * spread, spread))
    high, low = np.minimum(x + step, x.max()), np.maximum(x - step, x.min())
    return Change(name, False, at(high), at(low), high - low)
