"""Reading a formula: its terms, the variables that they use, and its lags."""

import ast
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import patsy

EFFECT_TERMS = ("EntityEffects", "TimeEffects")
_ALWAYS_KNOWN = {"np": np, "log": np.log, "exp": np.exp, "sqrt": np.sqrt}
_MISSING_AWARE = ("fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num")
_STATEFUL = ("center", "standardize", "scale", "bs", "cr", "cc", "te")


class Expression(NamedTuple):
    """One factor of a formula. In `code`, each lag() has become a variable of its own."""

    name: str
    code: str
    variables: tuple[str, ...]

    @property
    def required(self) -> tuple[str, ...]:
        """The variables that may not be missing: all, unless the code itself deals with that."""
        tree = _parse(self.code)
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
        if any(_function_name(call) in _MISSING_AWARE for call in calls):
            return ()
        for call in calls:
            if ast.unparse(call.func) in ("np.where", "numpy.where"):
                del call.args[1:]  # a missing value in the branch taken shows in the result
        return _variables(tree, self.variables)

    @property
    def needs_integers(self) -> bool:
        """Whether integers must stay integers. Elsewhere they become floats, lest they overflow."""
        exact = (ast.Subscript, ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert)
        return any(isinstance(n, exact) or _called(n) == "C" for n in ast.walk(_parse(self.code)))

    @property
    def is_variable(self) -> bool:
        return len(self.variables) == 1 and _variable_name(_parse(self.code)) is not None


class Formula(NamedTuple):
    outcome: Expression
    terms: list[list[Expression]]
    constant: bool
    effects: tuple[bool, bool]
    lags: dict[str, tuple[str, ...]]  # each lag() call, and the columns that it reads

    @property
    def expressions(self) -> list[Expression]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))


def environment(namespace: Mapping[str, Any]) -> patsy.EvalEnvironment:
    return patsy.EvalEnvironment([dict(namespace), _ALWAYS_KNOWN, vars(patsy.builtins)])


def describe(formula: str) -> patsy.ModelDesc:
    if not isinstance(formula, str):
        raise ValueError(f'The formula must be a string such as "y ~ x1 + x2", not {formula!r}.')
    try:
        description = patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        hint = "\nFor fixed effects, add + EntityEffects or + TimeEffects." * ("|" in formula)
        raise ValueError(f"Cannot read the formula: {error}{hint}") from None
    if [len(term.factors) for term in description.lhs_termlist] != [1]:
        raise ValueError(f'The formula {formula!r} needs one outcome, as in "y ~ x1 + x2".')
    return description


def names_used(description: patsy.ModelDesc) -> list[str]:
    terms = description.lhs_termlist + description.rhs_termlist
    trees = (_parse(factor.code) for term in terms for factor in term.factors)
    names = (_variable_name(node) for tree in trees for node in ast.walk(tree))
    return [name for name in dict.fromkeys(names) if name and name not in EFFECT_TERMS]


def read_formula(description: patsy.ModelDesc, columns: Collection[Any]) -> Formula:
    lags: dict[str, tuple[str, ...]] = {}

    class LagsToVariables(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            if _called(node) != "lag":
                return self.generic_visit(node)
            text = ast.unparse(node)
            for inner in ast.walk(node):
                if (name := _called(inner)) in (*_STATEFUL, "C"):
                    raise ValueError(f"In {text}, put {name}() outside: {name}(lag(...)).")
            lags[text] = _variables(node, columns)
            return _parse(f"Q({text!r})")

    def expression(factor: patsy.EvalFactor) -> Expression:
        tree = LagsToVariables().visit(_parse(factor.code))
        return Expression(factor.name(), ast.unparse(tree), _variables(tree, [*columns, *lags]))

    terms, effects = [], set()
    for term in description.rhs_termlist:
        special = {factor.code for factor in term.factors} & set(EFFECT_TERMS)
        if special and len(term.factors) > 1:
            raise ValueError(f"{term.name()}: additive effects cannot be interacted.")
        effects |= special
        if term.factors and not special:
            terms.append([expression(factor) for factor in term.factors])
    outcome = expression(description.lhs_termlist[0].factors[0])
    if any(factor.code == outcome.code for term in terms for factor in term):
        raise ValueError(
            f"The outcome {outcome.name} is among the regressors. Did you mean its lag()?"
        )
    constant = patsy.INTERCEPT in description.rhs_termlist
    wanted = (EFFECT_TERMS[0] in effects, EFFECT_TERMS[1] in effects)
    return Formula(outcome, terms, constant, wanted, lags)


def formula_for(outcome: str, regressors: Iterable[str], constant: bool) -> Formula:
    """Return the formula whose terms are just these columns, under their own names."""
    first, *rest = (Expression(name, f"Q({name!r})", (name,)) for name in (outcome, *regressors))
    return Formula(first, [[factor] for factor in rest], constant, (False, False), {})


def lag_length(call: str, namespace: Mapping[str, Any]) -> int:
    """Return how many periods a lag() call reaches back, through nested calls too."""

    def reach(node: ast.AST) -> int:
        own = 0
        if isinstance(node, ast.Call) and _called(node) == "lag":
            given = [*node.args[1:], *(word.value for word in node.keywords if word.arg == "k")]
            own = int(environment(namespace).eval(ast.unparse(given[0]))) if given else 1
        return own + max(map(reach, ast.iter_child_nodes(node)), default=0)

    return reach(_parse(call))


def treats_as_labels(expression: Expression) -> bool:
    """Tell whether text is expected here: inside C(), a comparison or a method call."""
    for node in ast.walk(_parse(expression.code)):
        on_variable = isinstance(node, ast.Attribute) and (
            _variable_name(node.value) in expression.variables
        )
        if on_variable or isinstance(node, ast.Compare) or _called(node) == "C":
            return True
    return False


def _parse(code: str) -> ast.expr:
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        raise ValueError(
            f"Cannot read the formula term {code!r}. Write a name with spaces as Q('my name'), "
            "and fixed effects as + EntityEffects or + TimeEffects."
        ) from None
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr | ast.BitXor):
        raise ValueError(
            f"The term {code!r} does not mean what it does in R. Write fixed effects as "
            "+ EntityEffects or + TimeEffects, and powers as I(x**2)."
        )
    return tree


def _called(node: ast.AST) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _function_name(call: ast.Call) -> str | None:
    return call.func.attr if isinstance(call.func, ast.Attribute) else _called(call)


def _variable_name(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and _called(node) == "Q" and node.args:
        return str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else None
    return node.id if isinstance(node, ast.Name) else None


def _variables(tree: ast.AST, columns: Collection[Any]) -> tuple[str, ...]:
    functions = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    names = (_variable_name(node) for node in ast.walk(tree) if id(node) not in functions)
    return tuple(name for name in dict.fromkeys(names) if name is not None and name in columns)
