"""The tables of a case file, with errors that say which key is at fault."""

import contextlib
import re
import reprlib
import tomllib
from collections.abc import Collection, Iterator
from typing import Any

from .._support.checks import suggest

_REQUIRED: Any = object()
# The TOML parser needs time and memory that grow with the square of a dotted key's parts.
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){16}""")


class CaseError(ValueError):
    """A mistake in a case file. The message says where it is."""


class Table:
    """A TOML table. `name` is its dotted path, which is empty for the whole file."""

    def __init__(self, name: str, entries: object) -> None:
        if not isinstance(entries, dict):
            raise CaseError(
                f"{name} must be a table, {{ key = value }}, got {reprlib.repr(entries)}"
            )
        self.name = name
        self.entries: dict[str, Any] = entries

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def path(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key

    def allow(self, keys: Collection[str]) -> "Table":
        for key in self.entries:
            if key not in keys:
                hint = suggest(key, keys) if keys else f"{self.name} takes no other keys"
                raise CaseError(f"unknown key {self.path(key)!r}; {hint}")
        return self

    def get(self, key: str, default: Any = _REQUIRED) -> Any:
        if key not in self.entries and default is _REQUIRED:
            raise CaseError(f"{self.path(key)} is missing; add it")
        return self.entries.get(key, default)

    def table(self, key: str, *, required: bool = False) -> "Table":
        if required and key not in self:
            raise CaseError(f"[{self.path(key)}] is missing; `nldiff example` has complete cases")
        return Table(self.path(key), self.get(key, {}))

    def one_of(self, *keys: str, required: bool = True) -> str | None:
        given = [key for key in keys if key in self]
        if len(given) > 1:
            raise CaseError(f"{self.name} has both {given[0]} and {given[1]}; keep one")
        if required and not given:
            raise CaseError(f"{self.name} needs one of the keys {', '.join(keys)}")
        return given[0] if given else None

    @contextlib.contextmanager
    def blame(self, key: str | None = None) -> Iterator[None]:
        """Put this table, or one key of it, in front of the errors that its values cause."""
        place = self.name if key is None else self.path(key)
        try:
            yield
        except CaseError:
            raise
        except (ValueError, TypeError) as error:
            raise CaseError(f"{place}: {error}") from None
        except OSError as error:
            raise CaseError(f"{place}: {error.filename}: {error.strerror}") from None


def parse(text: str) -> Table:
    if _LONG_KEY.search(text):
        raise CaseError("a key has more than 16 dotted parts; no key of a case has")
    try:
        return Table("", tomllib.loads(text))
    except RecursionError:
        raise CaseError("brackets are nested too deeply") from None
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else text.rstrip().split("\n")[-1]
        hint = ""
        if re.search("[“”‘’]", line):
            hint = '; use straight quotes, "like these"'
        elif "\xa0" in line:
            hint = "; replace the no-break space with a plain one"
        elif "\\" in line:
            hint = "; write paths with /"
        raise CaseError(f"not valid TOML: {error}: {line.strip()[:80]!r}{hint}") from None


def _is_list_of_tables(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(entry, dict) for entry in value)


def differences(old: Any, new: Any, name: str = "") -> list[str]:
    """The dotted keys at which two parsed files differ."""
    if _is_list_of_tables(old) and _is_list_of_tables(new) and len(old) == len(new):
        pairs = enumerate(zip(old, new, strict=True), 1)
        return [path for k, (a, b) in pairs for path in differences(a, b, f"{name}[{k}]")]
    if not isinstance(old, dict) or not isinstance(new, dict):
        return [] if old == new else [name]
    prefix = f"{name}." if name else ""
    return [
        path for key in old | new for path in differences(old.get(key), new.get(key), prefix + key)
    ]
