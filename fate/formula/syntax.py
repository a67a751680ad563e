"""What an expression's syntax tree says about missing values, and the tree with R's operators."""

import ast
import functools
from collections.abc import Callable, Iterator

import numpy as np

FACTOR_FUNCTIONS = {"C", "factor", "as_factor", "relevel"}
_ASKS_IF_MISSING = {
    "is_na", "isna", "isnull", "notna", "notnull", "isnan",
    "fillna", "nan_to_num", "ffill", "bfill", "interpolate",
}  # fmt: skip
# Functions that give a missing answer where their argument is missing, and nowhere else.
_PASSES_MISSING = FACTOR_FUNCTIONS | {
    "I", "abs", "as_numeric", "cos", "cut", "exp", "log", "log10", "log1p", "log2", "max", "mean",
    "median", "min", "pmax", "pmin", "quantile", "round", "sd", "sin", "sqrt",
}  # fmt: skip
_TAKES_A_SIZE = {"bs", "cc", "cr", "cut", "ns", "poly"}
_ARITHMETIC: dict[type, np.ufunc] = {ast.Add: np.add, ast.Mult: np.multiply, ast.Pow: np.power}
_IGNORES_ORDER = _PASSES_MISSING | {"c", "center", "fpc", "ifelse", "is_na", "scale"}


def _function_name(node: ast.AST) -> str:
    """The name of the function or method, if the node is a call."""
    if not isinstance(node, ast.Call):
        return ""
    if ast.unparse(node.func) == "np.where" and len(node.args) == 3:
        return "ifelse"
    return getattr(node.func, "id", None) or getattr(node.func, "attr", "")


def names(tree: ast.AST) -> list[str]:
    """The names in the tree, from left to right."""
    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    return [node.id for node in sorted(nodes, key=lambda node: node.col_offset)]


def passed_to(tree: ast.AST, functions: set[str]) -> set[str]:
    """The names that stand anywhere inside a call of one of these functions."""
    return {
        name for node in ast.walk(tree) if _function_name(node) in functions for name in names(node)
    }


def asked_about(tree: ast.AST) -> set[str]:
    """The names that are passed to a function about missing values, such as `is.na`."""
    return passed_to(tree, _ASKS_IF_MISSING)


def ignores_order(tree: ast.AST, is_user_function: Callable[[str], bool]) -> bool:
    """Whether it is sure to give each row the same value in any order of the rows."""

    def is_known(call: ast.Call) -> bool:
        name = ast.unparse(call.func)
        if name.startswith("np."):
            return name == "np.where" or isinstance(getattr(np, name[3:], None), np.ufunc)
        return name in _IGNORES_ORDER and not is_user_function(name)

    nodes = list(ast.walk(tree))
    return all(is_known(node) for node in nodes if isinstance(node, ast.Call)) and not any(
        isinstance(node, ast.Subscript) for node in nodes
    )


def needed(tree: ast.AST) -> set[str]:
    """The names that make the expression missing wherever they are missing.

    `x > 0 | z > 0` needs neither, since either alone can make it true. An argument of a function
    that is not known to handle missing values counts as needed, so that the function never sees
    one, unless the expression itself tests that argument for missing values.
    """
    return set(_needed(tree, optional=False)) - asked_about(tree)


def _needed(node: ast.AST, optional: bool) -> Iterator[str]:
    if isinstance(node, ast.Name) and not optional:
        yield node.id
    elif isinstance(node, ast.Call) and _function_name(node) == "ifelse" and node.args:
        for argument in [*node.args, *node.keywords]:
            yield from _needed(argument, optional or argument is not node.args[0])
    elif isinstance(node, ast.Call) and _function_name(node) not in _PASSES_MISSING:
        yield from names(node)
    else:
        tolerates_missing = isinstance(node, ast.BoolOp) or _is_membership(node)
        for child in ast.iter_child_nodes(node):
            yield from _needed(child, optional or tolerates_missing)


def _is_membership(node: ast.AST) -> bool:
    return isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In | ast.NotIn)


def looked_up(tree: ast.AST) -> set[str]:
    """The names on the left of an `%in%`."""
    tests = [n for n in ast.walk(tree) if isinstance(n, ast.Compare) and _is_membership(n)]
    return {name for test in tests for name in names(test.left)}


def can_be_unknown(tree: ast.AST) -> bool:
    """Whether a NaN from this tree can be R's NA, and not only arithmetic gone wrong."""
    return "NA" in names(tree) or any(isinstance(node, ast.Compare) for node in ast.walk(tree))


def holds_text(tree: ast.AST) -> bool:
    return any(isinstance(n, ast.Constant) and isinstance(n.value, str) for n in ast.walk(tree))


def numbers(tree: ast.AST) -> list[float]:
    """The numbers in the tree, without their signs, other than in arithmetic such as `x / 2`."""
    nodes = list(ast.walk(tree))
    operands = {side for n in nodes if isinstance(n, ast.BinOp) for side in (n.left, n.right)}
    constants = [n.value for n in nodes if isinstance(n, ast.Constant) and n not in operands]
    return [value for value in constants if isinstance(value, int | float)]


def basis_size(tree: ast.AST) -> float:
    """The largest `df`, `degree` or number of breaks that is written in numbers, as 5 or 10^2."""
    sizes = [0.0]
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and _function_name(node) in _TAKES_A_SIZE:
            keywords = [k.value for k in node.keywords if k.arg in ("df", "degree", "breaks")]
            sizes += map(_constant, [*node.args[1:2], *keywords])
    return float(np.nanmax(sizes))


def _constant(node: ast.AST) -> float:
    """The value of sums, products and powers of numbers; and NaN for anything else."""
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        return float(min(node.value, 1e300))
    if isinstance(node, ast.BinOp) and (operation := _ARITHMETIC.get(type(node.op))):
        with np.errstate(all="ignore"):
            return float(operation(_constant(node.left), _constant(node.right)))
    return np.nan


def used_as_objects(tree: ast.AST) -> set[str]:
    """The names whose methods are called, or that are handed to pandas or made into factors."""
    object_names = passed_to(tree, FACTOR_FUNCTIONS)
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            object_names |= set(names(node.value))
        elif isinstance(node, ast.Call) and names(node.func)[:1] == ["pd"]:
            object_names |= set(names(node))
    return object_names


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


class WithROperators(ast.NodeTransformer):
    """Replaces Python's operators by calls of those in `logic`, each named with a leading `_`."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        name = "_both" if isinstance(node.op, ast.And) else "_either"
        return functools.reduce(functools.partial(_call, name), node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Not | ast.Invert):
            return _call("_negate", node.operand)
        return ast.UnaryOp(node.op, _call("_number", node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        left, right = _call("_number", node.left), _call("_number", node.right)
        if isinstance(node.op, ast.Pow):
            return _call("_power", left, right)
        return ast.BinOp(left, node.op, right)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        tests = []
        for a, operator, b in zip(
            [node.left, *node.comparators], node.ops, node.comparators, strict=False
        ):
            if isinstance(operator, ast.In | ast.NotIn):
                membership = _call("_among", a, b)
                tests.append(
                    membership if isinstance(operator, ast.In) else _call("_negate", membership)
                )
            else:
                tests.append(_call("_compare", a, ast.Constant(type(operator).__name__), b))
        return functools.reduce(functools.partial(_call, "_both"), tests)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = _function_name(node)
        self.generic_visit(node)
        if name == "ifelse" and isinstance(node.func, ast.Attribute):
            node.func = ast.Name("_ifelse", ast.Load())
        elif name in FACTOR_FUNCTIONS and node.args:
            first = node.args[0]
            if isinstance(first, ast.Name):  # levels are labels, and keep their own type
                node.args[0] = _call("_unconverted", ast.Constant(first.id), first)
            else:
                node.args[0] = _call("_levels", first)
        return node
