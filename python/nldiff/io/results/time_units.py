"""The units of a result's time axis, as the CF conventions write them."""

import re
import warnings

_FORM = re.compile(r"([^\W\d_]\w*)(?: since (\S.*))?")
_WITH_DATES = re.compile(
    r"(micro|milli)?seconds?|secs?|s|minutes?|mins?|hours?|hrs?|h|days?|d|weeks?|months?"
    r"|(common_)?years?|yr"
)


def checked_time_units(name: str, value: object) -> str:
    """A unit such as "years", or one with a date of origin, such as "days since 2020-01-01"."""
    from netCDF4 import num2date

    advice = 'write it as "days since 2020-01-01", or as one word such as "years"'
    if not isinstance(value, str):
        raise TypeError(f"{name} must be text, got {value!r}; {advice}")
    # Not every reader takes a bare year for a date.
    text = re.sub(r"( since \d{4})$", r"\1-01-01", " ".join(value.split()))
    if not (form := _FORM.fullmatch(text)):
        raise ValueError(f"{name} is {value!r}; {advice}")
    unit, date = form.groups()
    if date is not None:
        if not _WITH_DATES.fullmatch(unit.lower()):
            raise ValueError(f"{name} counts from a date in {unit!r}, an unknown unit; {advice}")
        try:
            with warnings.catch_warnings(action="ignore"):
                num2date([0], f"days since {date}")
        except (ValueError, TypeError, OverflowError):
            raise ValueError(f"{name} counts from {date!r}, which is no date; {advice}") from None
    return text


def time_label(t: float, units: str | None) -> str:
    """A time for a title, such as "t = 2.5 days"."""
    return " ".join([f"t = {t:.6g}", *(units or "").split()[:1]])
