"""Tells from a function's bytecode whether it can depend on its first argument."""

import dis
import functools
import types
from typing import Any

# With these names a function can read its arguments without naming them.
_INDIRECT_ACCESS = {"locals", "vars", "eval", "exec", "_getframe", "currentframe"}
# Wrappers are followed this deep, which also ends a recursion.
_MAX_DEPTH = 4
# To take a function apart costs as much as a short run, so this many are remembered.
_REMEMBERED_FUNCTIONS = 64
# Instructions that prepare a call, and differ between versions of Python.
_CALL_PREPARATIONS = {"PUSH_NULL", "PRECALL", "EXTENDED_ARG"}


def reads_first_argument(func: Any) -> bool:
    """False only if `func` certainly ignores its first argument, or just passes it to such."""
    return _reads(func, 0, _MAX_DEPTH)


def reads_third_argument(func: Any) -> bool:
    """As `reads_first_argument`, for the u of a reaction f(t, x, u)."""
    return _reads(func, 2, _MAX_DEPTH)


def _reads(func: Any, position: int, depth: int) -> bool:
    if depth == 0:
        return True
    if isinstance(func, functools.partial):
        return _reads(func.func, position + len(func.args), depth - 1)
    if isinstance(func, types.MethodType):
        return _reads(func.__func__, position + 1, depth - 1)
    if not isinstance(func, types.FunctionType):
        return not callable(func) or _reads(type(func).__call__, position + 1, depth - 1)
    code = func.__code__
    if position >= code.co_argcount or _INDIRECT_ACCESS & set(code.co_names):
        return True
    name = code.co_varnames[position]
    if name in code.co_cellvars:  # An inner function uses it.
        return True
    steps = _instructions(code)
    return any(
        _call_reads(func, steps, index, depth)
        for index, (operation, argument) in enumerate(steps)
        if "FAST" in operation and argument == name
    )


@functools.lru_cache(maxsize=_REMEMBERED_FUNCTIONS)
def _instructions(code: types.CodeType) -> list[tuple[str, Any]]:
    """Each instruction's name and argument. One that takes two variables counts as two."""
    steps = []
    for instruction in dis.get_instructions(code):
        operation, argument = instruction.opname, instruction.argval
        if instruction.is_jump_target:
            steps.append(("LABEL", None))
        if "FAST" in operation and isinstance(argument, tuple):
            steps += [(operation, name) for name in argument]
        elif operation not in _CALL_PREPARATIONS:
            steps.append((operation, argument))
    return steps


def _call_reads(func: types.FunctionType, steps: list[Any], index: int, depth: int) -> bool:
    """Whether the variable at this step counts, as it does unless it starts `name(a, b, ...)`."""
    end = index
    while steps[end][0].startswith(("LOAD_FAST", "LOAD_DEREF", "LOAD_CONST")):
        end += 1
    operation, name = steps[index - 1]
    if end == index or steps[end] != ("CALL", end - index):
        return True
    if operation == "LOAD_GLOBAL":
        return _reads(func.__globals__.get(name), 0, depth - 1)
    if operation == "LOAD_DEREF" and name in func.__code__.co_freevars:
        cell = (func.__closure__ or ())[func.__code__.co_freevars.index(name)]
        try:
            return _reads(cell.cell_contents, 0, depth - 1)
        except ValueError:  # The variable has no value yet.
            return True
    return True
