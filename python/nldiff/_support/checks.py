"""Checks of arguments. Each returns the value in the form that the package works with."""

import difflib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .types import Field, Mask

_T = TypeVar("_T")
# Three lengths between these can be multiplied or divided without overflow.
LEAST_LENGTH, LARGEST_LENGTH = 1e-90, 1e90


def number(name: str, value: object) -> float:
    """A finite real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise ValueError(f"{name} must be finite, got {result}")
    return result


def positive(name: str, value: object) -> float:
    result = number(name, value)
    if result <= 0:
        raise ValueError(f"{name} must be greater than 0, got {result:g}")
    return result


def length(name: str, value: object) -> float:
    """A size whose products and quotients with a spacing stay within floating point."""
    result = positive(name, value)
    if not LEAST_LENGTH < result < LARGEST_LENGTH:
        raise ValueError(f"{name} is {result:g}, outside 1e-90 to 1e90; choose other units")
    return result


def at_least(name: str, value: object, minimum: float) -> float:
    result = number(name, value)
    if result < minimum:
        raise ValueError(f"{name} must be at least {minimum:g}, got {result:g}")
    return result


def integer(name: str, value: object, minimum: int, maximum: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    result = int(value)
    if result < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {result}")
    if maximum is not None and result > maximum:
        raise ValueError(f"{name} must be at most {maximum}, got {result}")
    return result


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: object, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def suggest(word: str, options: Collection[str]) -> str:
    """The end of a message about an unknown word: the nearest option, or else all of them."""
    by_lower_case = {option.lower(): option for option in options}
    if nearest := difflib.get_close_matches(word[:100].lower(), by_lower_case, n=1):
        return f"did you mean {by_lower_case[nearest[0]]!r}?"
    return f"choose from {', '.join(options)}"


def function(name: str, value: object, signature: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function {signature}, got {value!r}")


def settle(instance: object, **checks: Callable[[str, Any], object]) -> None:
    """Replace fields of a frozen dataclass by their checked values."""
    for name, check in checks.items():
        object.__setattr__(instance, name, check(name, getattr(instance, name)))


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line that called into the package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def is_sequence(value: object) -> bool:
    return isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim > 0)


def per_axis(name: str, value: Any, ndim: int, check: Callable[[str, Any], _T]) -> tuple[_T, ...]:
    """One value for all axes, or one for each."""
    if not is_sequence(value):
        return (check(name, value),) * ndim
    if len(value) != ndim:
        raise ValueError(
            f"{name} has {len(value)} entries for {ndim} axes; give one value, or one per axis"
        )
    return tuple(check(name, entry) for entry in value)


def _filled(value: Any, filler: Callable[[NDArray[Any]], Any], depth: int = 3) -> Any:
    """`value` with `filler(data)` in its gaps, if it is a masked array or a list of such rows."""
    if depth and isinstance(value, list | tuple) and value and is_sequence(value[0]):
        return [_filled(row, filler, depth - 1) for row in value]
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return np.where(value.mask, filler(value.data), value.data)
    return value


def real_array(name: str, value: object) -> NDArray[Any]:
    """An array of real numbers, in the dtype that it came in."""
    try:
        # NaN keeps the gaps of a masked array from being read as data.
        array = np.asarray(_filled(value, lambda data: np.float32(np.nan)))
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        found = repr(value) if array.ndim == 0 else f"dtype {array.dtype}"
        raise TypeError(f"{name} must hold real numbers, got {found}")
    return array


def field_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The dtype of a field made from such values: float32 for float32, else float64."""
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize == 4 else np.float64)


def field(name: str, value: object, shape: tuple[int, ...]) -> Field:
    """A contiguous array of this shape: float32 for float32, else float64. It may be `value`."""
    array = real_array(name, value)
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but the grid has shape {shape}")
    return np.require(array, field_dtype(array.dtype), ["C", "A"])


def broadcast(name: str, value: object, shape: tuple[int, ...]) -> NDArray[Any]:
    """What a user's function returned, as a read-only view of this shape."""
    array = real_array(name, value)
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast to {shape}"
        ) from None


def mask(value: object, shape: tuple[int, ...]) -> Mask:
    """A private, read-only copy of a boolean mask. The gaps of a masked array are outside."""
    try:
        array = np.array(_filled(value, lambda data: np.zeros((), data.dtype)), order="C")
    except ValueError as error:
        raise ValueError(f"mask must be a rectangular boolean array: {error}") from None
    if array.dtype != np.bool_:
        raise TypeError(
            f"mask must be a boolean array, got dtype {array.dtype}; "
            "compare to make one, as in mask=habitat > 0"
        )
    if array.shape != shape:
        raise ValueError(f"mask has shape {array.shape}, but the grid has shape {shape}")
    array.flags.writeable = False
    return array


def first_index(where: Mask) -> tuple[int, ...]:
    """The index of the first True entry."""
    return tuple(int(i) for i in np.unravel_index(int(np.argmax(where)), where.shape))


def finite(name: str, values: NDArray[Any], inside: Mask | None = None) -> None:
    """Refuse NaN and infinity in the cells that count."""
    bad = ~np.isfinite(values)
    if inside is not None:
        bad &= inside
    if bad.any():
        index = first_index(bad)
        raise ValueError(
            f"{name} is {values[index]} at index {index}; fill in the missing data, "
            f"or leave such cells out with mask=np.isfinite({name})"
        )
