"""The names of the variables that hold each field of a result."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

# For each species, the variable of each part: "frames", and perhaps "mask" and "last".
# A single field that has no name comes under None.
Contents: TypeAlias = Mapping[str | None, Mapping[str, str]]

SINGLE_FIELD = {"frames": "u", "mask": "mask", "last": "u_last"}
# A NetCDF name starts with a letter, a digit or _, has no / and no control character, and does not
# end in a blank. Surrogates have no UTF-8.
_FORBIDDEN = re.compile(r"^\W|[/\x00-\x1f\x7f\ud800-\udfff]|\s\Z")
# NetCDF allows 256 bytes, and the rest is left for endings.
_MOST_BYTES = 200


def name_variables(parts: Mapping[str | None, Sequence[str]], taken: Collection[str]) -> Contents:
    """A variable for each part of each species. Frames have the species' own name if they can."""
    if None in parts:
        return {None: {part: SINGLE_FIELD[part] for part in parts[None]}}
    names = [name for name in parts if name is not None]
    own = {name for name in names if _legal(name) == name and name not in taken}
    used = {*taken, *own}

    def unused(preferred: str) -> str:
        variable, count = preferred, 1
        while variable in used:
            count += 1
            variable = f"{preferred}_{count}"
        used.add(variable)
        return variable

    contents: dict[str | None, dict[str, str]] = {}
    for name in names:
        frames = name if name in own else unused(_legal(name))
        contents[name] = {
            part: frames if part == "frames" else unused(f"{frames}_{part}") for part in parts[name]
        }
    return contents


def _legal(name: str) -> str:
    name = _FORBIDDEN.sub("_", unicodedata.normalize("NFC", name))
    return _FORBIDDEN.sub("_", name.encode()[:_MOST_BYTES].decode(errors="ignore"))
