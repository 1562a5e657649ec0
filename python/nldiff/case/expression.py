"""Arithmetic written as text.

Python's parser reads the text, but nothing of it is ever run: the tree is translated into a flat
list of NumPy calls on floats. So an expression cannot loop, and no number can grow without bound.
"""

import ast
import math
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._support.checks import suggest
from .._support.types import Float64

MAX_LENGTH = 10_000
# Messages quote this many characters on each side of a syntax error, and this many of a term.
_QUOTED_CONTEXT, _QUOTED_TERM = 20, 60


class _Call(NamedTuple):
    """A step that replaces its arguments on the stack. A name is looked up at evaluation."""

    function: Callable[..., Any] | str
    arity: int


def _smallest(*values: Any) -> Any:
    return np.minimum.reduce(np.broadcast_arrays(*values))


def _largest(*values: Any) -> Any:
    return np.maximum.reduce(np.broadcast_arrays(*values))


_UFUNCS = (
    "abs sign sqrt cbrt exp expm1 log log1p log2 log10 floor ceil hypot minimum maximum isfinite "
    "sin cos tan sinh cosh tanh asin acos atan atan2 asinh acosh atanh "
    "arcsin arccos arctan arctan2 arcsinh arccosh arctanh"
)
# The arity of min and max is a lower bound.
FUNCTIONS = {
    **{name: _Call(getattr(np, name), getattr(np, name).nin) for name in _UFUNCS.split()},
    "erf": _Call(np.vectorize(math.erf, otypes=[float]), 1),
    "erfc": _Call(np.vectorize(math.erfc, otypes=[float]), 1),
    "round": _Call(np.rint, 1),
    "min": _Call(_smallest, 2),
    "max": _Call(_largest, 2),
    "clip": _Call(np.clip, 3),
    "where": _Call(np.where, 3),
}
CONSTANTS = {"pi": math.pi, "e": math.e}
_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
}
_BITWISE = (ast.BitAnd, ast.BitOr, ast.Invert)
_Step = ast.expr | _Call


def _is_condition(node: ast.expr) -> bool:
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        return isinstance(node.op, (*_BITWISE, ast.Not))
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Name) and node.func.id == "isfinite"
    return isinstance(node, ast.Compare | ast.BoolOp)


def _chain(comparisons: list[Callable[..., Any]]) -> Callable[..., Any]:
    """One function for a chain of comparisons, such as 0 < x <= 1."""

    def holds(*values: Any) -> Any:
        result = True
        for compare, left, right in zip(comparisons, values, values[1:], strict=False):
            result = result & compare(left, right)
        return result

    return holds


class Expression:
    """A checked formula. Call it with a value for each of its `names`.

    `variables` may appear as values and `operators` as functions of one argument; `constants` are
    fixed now. Conditions are 1 where they hold and 0 elsewhere.
    """

    def __init__(
        self,
        text: str,
        variables: Collection[str],
        constants: Mapping[str, float] | None = None,
        operators: Collection[str] = (),
    ) -> None:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"it has {len(text)} characters, and the limit is {MAX_LENGTH}")
        lines = (line.partition("#")[0] for line in text.splitlines())
        self._text = " ".join(" ".join(lines).split()).replace("^", "**").replace("−", "-")
        self._variables, self._operators = variables, operators
        self._constants = {**CONSTANTS, **(constants or {})}
        self.names: set[str] = set()
        # For each operator that is used, the names within its arguments.
        self.operands: dict[str, set[str]] = {}
        self._program: list[np.float64 | str | _Call] = []
        # The tree is put in postfix order with a stack, since recursion could overflow on it.
        pending: list[_Step] = [self._parse()]
        while pending:
            step = pending.pop()
            if isinstance(step, ast.Constant | ast.Name):
                self._program.append(self._leaf(step))
            elif isinstance(step, _Call):
                self._program.append(step)
            else:
                pending.extend(reversed(self._expand(step)))

    def __call__(self, values: Mapping[str, Any]) -> Float64:
        stack: list[Any] = []
        # Callers check that the result is finite; a branch that `where` drops need not be.
        with np.errstate(all="ignore"):
            for step in self._program:
                if isinstance(step, _Call):
                    call = (
                        values[step.function] if isinstance(step.function, str) else step.function
                    )
                    stack[-step.arity :] = [np.asarray(call(*stack[-step.arity :]), np.float64)]
                else:
                    value = values[step] if isinstance(step, str) else step
                    stack.append(np.asarray(value, np.float64))
        result: Float64 = stack.pop()
        return result

    def _parse(self) -> ast.expr:
        if not self._text:
            raise ValueError("it is empty")
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(self._text, mode="eval").body
        except SyntaxError as error:
            start = max((error.offset or len(self._text)) - _QUOTED_CONTEXT, 0)
            context = self._text[start : start + 2 * _QUOTED_CONTEXT]
            raise ValueError(
                f"{error.msg.split('. ')[0]} in {context!r}; "
                "check the brackets, and write products with *, as in 2 * x"
            ) from None
        except (RecursionError, MemoryError):
            raise ValueError("it is nested too deeply; simplify it") from None

    def _quote(self, node: ast.expr) -> str:
        source = self._text.encode()[node.col_offset : node.end_col_offset].decode()
        return repr(source if len(source) <= _QUOTED_TERM else source[: _QUOTED_TERM - 3] + "...")

    def _leaf(self, node: ast.Constant | ast.Name) -> np.float64 | str:
        if isinstance(node, ast.Constant):
            if isinstance(node.value, bool) or not isinstance(node.value, int | float):
                raise ValueError(f"{self._quote(node)} is not a real number")
            if abs(node.value) > float(np.finfo(np.float64).max):
                raise ValueError(f"{self._quote(node)} is too large a number")
            return np.float64(node.value)
        if node.id in self._variables:
            self.names.add(node.id)
            return node.id
        if node.id in self._constants:
            return np.float64(self._constants[node.id])
        if node.id in FUNCTIONS or node.id in self._operators:
            raise ValueError(f"{node.id} is a function; write {node.id}(...)")
        known = [*self._variables, *self._constants]
        raise ValueError(f"the name {node.id!r} is not known here; {suggest(node.id, known)}")

    def _expand(self, node: ast.expr) -> list[_Step]:
        """A node's arguments, followed by the calls that combine them."""
        match node:
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return self._operation(op, left, right)
            case ast.UnaryOp(unary, operand):
                return self._operation(unary, operand)
            case ast.BoolOp(logical, values):
                return [*values, *[_Call(_OPERATORS[type(logical)], 2)] * (len(values) - 1)]
            case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
                chain = _chain([_OPERATORS[type(op)] for op in ops])
                return [left, *others, _Call(chain, len(others) + 1)]
            case ast.IfExp(test, body, otherwise):
                return [test, body, otherwise, FUNCTIONS["where"]]
            case ast.Call(ast.Name(name), arguments, []):
                if name in self._operators:
                    inner = (part.id for part in ast.walk(node) if isinstance(part, ast.Name))
                    self.operands.setdefault(name, set()).update(inner)
                return [*arguments, self._function(name, len(arguments))]
        raise ValueError(
            f"{self._quote(node)} is not allowed; an expression holds only numbers, names, "
            "arithmetic, comparisons and functions such as exp(x)"
        )

    def _operation(self, op: ast.AST, *operands: ast.expr) -> list[_Step]:
        # x > 0 & y > 0 would be read as x > (0 & y) > 0.
        if isinstance(op, _BITWISE) and not all(map(_is_condition, operands)):
            raise ValueError("&, | and ~ need conditions in brackets; or write: and, or, not")
        return [*operands, _Call(_OPERATORS[type(op)], len(operands))]

    def _function(self, name: str, count: int) -> _Call:
        if name in self._operators:
            self.names.add(name)
            call = _Call(name, 1)
        elif name in FUNCTIONS:
            call = FUNCTIONS[name]
        elif name in self._variables or name in self._constants:
            raise ValueError(f"{name} is not a function; for a product, write {name} * (...)")
        else:
            known = [*self._operators, *FUNCTIONS]
            raise ValueError(f"the function {name!r} is not known; {suggest(name, known)}")
        if count != call.arity and not (name in ("min", "max") and count > call.arity):
            raise ValueError(f"{name} takes {call.arity} argument(s), got {count}")
        return _Call(call.function, count)
