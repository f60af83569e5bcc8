"""The values of a formula's variables on a frame, lags included."""

import ast
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._errors import check_number, suggestion
from ifepanel._typing import Array
from ifepanel.panel.calendar import Calendar
from ifepanel.panel.columns import as_levels, plain
from ifepanel.panel.dtypes import series_like
from ifepanel.panel.formula import EFFECT_TERMS, Expression, environment
from ifepanel.panel.ids import Ids, column
from ifepanel.panel.misreadings import guarded
from ifepanel.panel.selection import ALL, Selection, among
from ifepanel.panel.syntax import FormulaError, called, parse, shifts_beside, variables_in

Variables = dict[str, pd.Series]
_NOT_TERMS = {
    "offset": "Pass an offset beside the formula, as offset=.",
    "Intercept": "The constant is there unless you write - 1.",
    **dict.fromkeys(("sw", "sw0", "csw", "csw0"), "Fit each formula in a loop."),
    "sunab": "For staggered adoption, pass treatment= and see treatment_effects().",
    "FixedEffects": "Write EntityEffects.",
    "robust": 'For robust errors, fit with cov_type="HC1".',
}


def read_variables(
    frame: pd.DataFrame,
    names: Iterable[str],
    lags: Mapping[str, tuple[str, ...]],
    namespace: Mapping[str, Any],
    ids: Ids,
    calendar: Calendar,
) -> Variables:
    """Return each named column, index level or lag() call, for every row of the frame."""

    def shifted(values: Any, k: int, function: str) -> pd.Series:
        check_number(f"The k of {function}(x, k)", k, 1, integer=True)
        calendar.require_order(f"{function}()")
        if np.shape(values) != (len(frame),):
            raise ValueError(f"{function}() takes one column.")
        source = _rows_before(ids, calendar, -k if function == "lead" else k)
        return on_rows(pd.Series(values), source).where(source >= 0)

    def diff(values: Any, k: int = 1) -> pd.Series:
        values = plain(pd.Series(values))
        values = values.astype(float) if values.dtype == bool else values
        return values - shifted(values, k, "diff")

    functions = {
        "lag": lambda values, k=1: shifted(values, k, "lag"),
        "lead": lambda values, k=1: shifted(values, k, "lead"),
        "diff": diff,
    }
    variables = {}
    for name in names:
        if name not in lags:
            variables[name] = column(frame, name)
            continue
        inputs = {inner: plain(column(frame, inner)) for inner in lags[name]}
        try:
            with np.errstate(all="ignore"):
                variables[name] = _evaluate_shifts(name, inputs, functions, namespace)
        except NameError as error:
            raise unknown_name(error, name, frame.columns) from None
        except Exception as error:
            how = f" Write {name[: name.index('(')]}(x, k), with k a number of periods."
            cause = str(error).rstrip(".") + "." + how * isinstance(error, TypeError)
            raise FormulaError(f"Cannot evaluate {name}: {cause}") from error
    return variables


def _evaluate_shifts(
    call: str, inputs: Variables, functions: Mapping[str, Any], namespace: Mapping[str, Any]
) -> pd.Series:
    """Evaluate a lag() call, inner ones first. What is computed from a missing value is missing."""
    known = dict(inputs)

    def value(tree: ast.expr) -> Any:
        # Copies, because the caller's function may change its argument.
        copies = {name: known[name].copy() for name in variables_in(tree, known)}
        return environment(namespace).eval(ast.unparse(tree), inner_namespace=copies)

    def argument(tree: ast.expr) -> Any:
        values = value(tree)
        expression = Expression(call, ast.unparse(tree), variables_in(tree, known))
        if expression.is_variable or np.ndim(values) != 1:
            return values
        lacking = np.asarray(value(parse(expression.lacks_input.code)))
        return pd.Series(values).mask(lacking) if lacking.shape == np.shape(values) else values

    class InnerFirst(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            self.generic_visit(node)
            if (shift := called(node) or "") not in shifts_beside(namespace):
                return node
            given = map(argument, node.args)
            named = {str(word.arg): argument(word.value) for word in node.keywords}
            known[name := f"_shifted_{len(known)}"] = functions[shift](*given, **named)
            return ast.Name(name, ast.Load())

    return known[InnerFirst().visit(guarded(parse(call))).id]


def unknown_name(error: NameError, term: str, columns: Iterable[Any]) -> ValueError:
    quoted = re.search("'(.*)'", str(error))  # Q() raises an error without a name
    name = error.name or (quoted[1] if quoted else term)
    return FormulaError(
        f"{term} uses {name!r}, which is neither a column nor defined where the formula is used. "
        + _NOT_TERMS.get(name, suggestion(name, [*columns, *EFFECT_TERMS]))
    )


def select(variables: Variables, rows: Selection) -> Variables:
    """Return the variables on some rows, with plain dtypes."""
    return {name: as_levels(on_rows(values, rows)) for name, values in variables.items()}


def on_rows(values: pd.Series, rows: Selection) -> pd.Series:
    return values if rows is ALL else series_like(values, values.array[rows])


def _rows_before(ids: Ids, calendar: Calendar, k: int) -> Array:
    """Return the row of the same entity k periods earlier, or -1; later rows win a tie."""
    clock, source = calendar.clock, np.full(len(ids.entity), -1)
    earlier = np.minimum(np.searchsorted(clock, clock - k), len(clock) - 1)
    rows = ids.in_order()
    cells = ids.take(rows)
    keys = cells.keys(len(clock))
    wanted = Ids(cells.entity, earlier.take(cells.period)).keys(len(clock))
    found = np.searchsorted(keys, wanted, side="right") - 1
    exists = (clock[earlier] == clock - k).take(cells.period) & (keys[found] == wanted)
    source[rows] = np.where(exists, among(rows, found), -1)
    return source
