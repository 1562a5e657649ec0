"""Finds the machine code behind a compiled `double(double)`."""

import ctypes
from typing import Any


def compiled_address(func: Any) -> int | None:
    """The address of a Numba cfunc, ctypes function or LowLevelCallable; else None."""
    if isinstance(func, tuple) and hasattr(func, "signature"):
        _require_signature(func.signature.replace(" ", "") == "double(double)", func.signature)
        # A LowLevelCallable hides its capsule from indexing, but not from tuple's own methods.
        prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
        get_pointer = prototype(("PyCapsule_GetPointer", ctypes.pythonapi))
        return int(get_pointer(tuple.__getitem__(func, 0), func.signature.encode()))
    pointer = func.ctypes if hasattr(func, "address") and hasattr(func, "ctypes") else func
    if not hasattr(pointer, "restype"):
        return None
    types = [pointer.restype, *(pointer.argtypes or ())]
    names = [getattr(kind, "__name__", "void") for kind in types]
    _require_signature(types == [ctypes.c_double] * 2, f"{names[0]}({', '.join(names[1:])})")
    address = ctypes.cast(pointer, ctypes.c_void_p).value
    if address is None:
        raise ValueError("func is a null pointer; pass a compiled double(double)")
    return address


def _require_signature(matches: bool, found: str) -> None:
    if not matches:
        raise TypeError(
            f"a compiled func must be double(double), got {found}; with ctypes, set its restype "
            "to c_double and its argtypes to [c_double]"
        )
