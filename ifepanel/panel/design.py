"""The regressors' coding, learnt with patsy and kept as plain data so that it can be saved."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from ifepanel._typing import Array
from ifepanel.panel.formula import Expression, Formula, environment
from ifepanel.panel.variables import Variables

_PROBE_ROWS = 7


class Factor(NamedTuple):
    expression: Expression
    levels: list[Any] | None  # None for a numeric factor
    memory: dict[str, dict[str, Any]]  # what center(), bs() and the like learnt
    by_row: bool = True  # a row's value does not depend on other rows, as it does in x - x.mean()


class Product(NamedTuple):
    """Columns that multiply some factors; a categorical one enters through its contrasts."""

    term: str
    factors: list[int]
    contrasts: list[Array | None]
    columns: list[str]


class Design(NamedTuple):
    factors: list[Factor]
    products: list[Product]

    @property
    def names(self) -> list[str]:
        return [name for product in self.products for name in product.columns]

    @property
    def terms(self) -> list[str]:
        """The term behind each column."""
        return [product.term for product in self.products for _ in product.columns]

    def evaluate(self, variables: Variables, namespace: Mapping[str, Any]) -> list[Array]:
        return [evaluate_factor(factor, variables, namespace) for factor in self.factors]

    def matrix(self, values: list[Array], n_rows: int) -> Array:
        """Return the regressors (k, n) from the factors' values; an unknown level gives NaN."""
        x, filled = np.empty((len(self.names), n_rows)), 0
        for product in self.products:
            block = None
            for index, contrast in zip(product.factors, product.contrasts, strict=True):
                coded = values[index]
                if contrast is not None:
                    coded = np.vstack([contrast, np.full(contrast.shape[1], np.nan)]).T[:, coded]
                # As in patsy, the first factor's columns vary fastest.
                block = coded if block is None else (coded[:, None] * block).reshape(-1, n_rows)
            x[filled : filled + len(product.columns)] = block
            filled += len(product.columns)
        return x


class _NamedFactor(patsy.EvalFactor):
    def __init__(self, expression: Expression) -> None:
        super().__init__(expression.code)
        self.expression = expression

    def name(self) -> str:
        return self.expression.name

    def _data(self, data: Variables) -> Variables:
        own = {name: data[name] for name in self.expression.variables}
        if self.expression.needs_integers:
            return own
        return {name: v.astype(float) if v.dtype.kind == "i" else v for name, v in own.items()}

    def memorize_chunk(self, state: Any, which_pass: int, data: Variables) -> None:
        super().memorize_chunk(state, which_pass, self._data(data))

    def eval(self, memorize_state: Any, data: Variables) -> Any:
        return super().eval(memorize_state, self._data(data))


def learn_design(
    formula: Formula, variables: Variables, namespace: Mapping[str, Any], intercept: bool
) -> Design:
    """Let patsy code the terms; with `intercept`, as if a constant stood beside them."""
    terms = [patsy.Term([_NamedFactor(factor) for factor in term]) for term in formula.terms]
    with np.errstate(all="ignore"):
        (info,) = patsy.design_matrix_builders(
            [[patsy.INTERCEPT] * intercept + terms],
            lambda: iter([_for_patsy(variables)]),
            environment(namespace),
            NA_action=patsy.NAAction(NA_types=["None", "NaN"]),
        )
    found = {factor.expression: about for factor, about in info.factor_infos.items()}
    expressions = [expression for expression in formula.expressions if expression in found]
    factors = [
        Factor(
            expression,
            None if found[expression].categories is None else list(found[expression].categories),
            {key: dict(vars(t)) for key, t in found[expression].state["transforms"].items()},
        )
        for expression in expressions
    ]
    products, names = [], iter(info.column_names)
    for term, subterms in info.term_codings.items():
        for subterm in subterms:
            columns = [next(names) for _ in range(subterm.num_columns)]
            indices = [expressions.index(factor.expression) for factor in subterm.factors]
            coding = [subterm.contrast_matrices.get(factor) for factor in subterm.factors]
            contrasts = [None if contrast is None else contrast.matrix for contrast in coding]
            if indices and columns:
                products.append(Product(term.name(), indices, contrasts, columns))
    return Design(factors, products)


def evaluate_expression(
    expression: Expression,
    variables: Variables,
    namespace: Mapping[str, Any],
    memory: Mapping[str, dict[str, Any]] | None = None,
) -> Any:
    """Evaluate with what stateful transforms learnt before, or else let them learn here."""
    factor, state = _NamedFactor(expression), dict[str, Any]()
    data = _for_patsy({name: variables[name] for name in expression.variables})
    passes = factor.memorize_passes_needed(state, environment(namespace))
    with np.errstate(all="ignore"):
        for key, learnt in (memory or {}).items():
            vars(state["transforms"][key]).update(learnt)
        for which in range(0 if memory else passes):
            factor.memorize_chunk(state, which, data)
            factor.memorize_finish(state, which)
        return factor.eval(state, data)


def evaluate_factor(factor: Factor, variables: Variables, namespace: Mapping[str, Any]) -> Array:
    """Return a numeric factor as (columns, n), and a categorical one as level codes or -1."""
    value = evaluate_expression(factor.expression, variables, namespace, factor.memory)
    if factor.levels is None:
        numbers = np.asarray(value, dtype=float)
        if numbers.ndim == 0:
            raise ValueError(f"The term {factor.expression.name} is one number, not a column.")
        return numbers.reshape(len(numbers), -1).T
    codes, labels = pd.factorize(pd.Series(_unboxed(value)))
    lookup = {level: code for code, level in enumerate(factor.levels)}
    return np.array([*(lookup.get(label, -1) for label in labels), -1])[codes]


def refuse_row_order(
    expression: Expression, variables: Variables, namespace: Mapping[str, Any]
) -> None:
    """Refuse code like x.shift() or x.cumsum(), whose result depends on the order of the rows."""
    if expression.is_variable or not expression.variables:
        return
    own = {name: variables[name] for name in expression.variables}
    backwards = _on_rows(own, slice(None, None, -1))
    one, other = (_unboxed(evaluate_expression(expression, v, namespace)) for v in (own, backwards))
    if np.ndim(one) and not _agree(np.asarray(one), np.asarray(other)[::-1]):
        raise ValueError(
            f"The term {expression.name} depends on the order of the rows. Write lag(x) for an "
            "earlier period, or compute the column before the fit."
        )


def with_row_checks(
    design: Design, values: list[Array], variables: Variables, namespace: Mapping[str, Any]
) -> Design:
    """Mark the factors that give a few rows other values when evaluated on those rows alone."""
    factors = []
    for factor, value in zip(design.factors, values, strict=True):
        refuse_row_order(factor.expression, variables, namespace)
        by_row = True
        if not factor.expression.is_variable:
            ranked = np.argsort(np.atleast_2d(value)[0], kind="stable")
            for rows in (ranked[:_PROBE_ROWS], ranked[-_PROBE_ROWS:]):
                try:
                    alone = evaluate_factor(factor, _on_rows(variables, rows), namespace)
                    by_row &= _agree(alone, value[..., rows])
                except (patsy.PatsyError, ValueError):
                    by_row = False
        factors.append(factor._replace(by_row=by_row))
    return design._replace(factors=factors)


def require_by_row(factor: Factor, purpose: str) -> None:
    if not factor.by_row:
        raise ValueError(
            f"{purpose} cannot use {factor.expression.name}, whose value depends on the other "
            "rows. Write center(x) or standardize(x), or compute the column before the fit."
        )


def _on_rows(variables: Variables, rows: slice | Array) -> Variables:
    return {name: values.iloc[rows].reset_index(drop=True) for name, values in variables.items()}


def _agree(one: Array, other: Array) -> bool:
    if one.shape != other.shape or one.dtype.kind != "f":
        return pd.DataFrame(one).astype(object).equals(pd.DataFrame(other).astype(object))
    size = np.abs(one[np.isfinite(one)]).max(initial=0)
    return bool(np.allclose(one, other, rtol=1e-8, atol=1e-8 * size, equal_nan=True))


def _unboxed(value: Any) -> Any:
    """Take the values out of what C() returns."""
    return value.data if hasattr(value, "contrast") else value


def _for_patsy(variables: Variables) -> Variables:
    """Hand over text as Categoricals, whose levels patsy need not search for row by row."""
    return {
        name: values.astype("category") if values.dtype == object else values
        for name, values in variables.items()
    }
