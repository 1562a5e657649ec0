"""The published errors, and results as CSV, Markdown and LaTeX."""

from __future__ import annotations

import csv
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any, TypeAlias

Record: TypeAlias = dict[str, Any]
_Rows: TypeAlias = list[list[str]]
_COLUMNS = {
    "table": int,
    "sigma": float,
    "n": int,
    "dt": float,
    "scheme": str,
    "levels": int,
    "published": float,
}
_SCHEMES = ("Ptw", "RR", "FFT", "FFT10")
_LEGEND = "relative errors, measured (published). FFT10 has a tenth of the levels."


def published_errors() -> list[Record]:
    """The errors in Tables 1 to 3 of the paper.

    They are from G. Galiano, "Error analysis of some nonlocal diffusion discretization schemes".

    Returns
    -------
    list of dict
        One for each cell, with the keys table, sigma, n, dt, scheme, levels (None for Ptw) and
        published.

    Examples
    --------
    >>> from nldiff import paper
    >>> cells = paper.published_errors()
    >>> len(cells), cells[0]["scheme"], cells[0]["published"]
    (195, 'Ptw', 0.00111)
    """
    text = resources.files(__package__).joinpath("published.csv").read_text(encoding="utf-8")
    return [
        {name: kind(row[name]) if row[name] else None for name, kind in _COLUMNS.items()}
        for row in csv.DictReader(text.splitlines())
    ]


def write_csv(path: Path, records: list[Record]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(records[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(records)


def markdown_table(rows: _Rows) -> str:
    """Aligned, so that it also reads as plain text. The first row is the header."""
    widths = [max(2, *map(len, column)) for column in zip(*rows, strict=True)]
    padded = [list(map(str.rjust, row, widths)) for row in rows]
    padded.insert(1, [":".rjust(width, "-") for width in widths])
    return "\n".join(f"| {' | '.join(row)} |" for row in padded)


def _digits(value: float | None) -> str:
    return "none" if value is None else f"{value:.2e}".replace("e-0", "e-")


def _error_tables(cells: list[Record]) -> Iterator[tuple[int, float, _Rows]]:
    """Each table's number, sigma and rows, with a row for each n, dt and number of levels."""
    found = {(c["table"], c["n"], c["dt"], c["scheme"], c["levels"]): c for c in cells}
    for table, sigma in sorted({(cell["table"], cell["sigma"]) for cell in cells}):
        rows = [["n", "dt", "levels", *_SCHEMES]]
        for number, n, dt, scheme, levels in found:
            if (number, scheme) == (table, "RR"):
                columns = zip(_SCHEMES, (None, levels, levels, levels // 10), strict=True)
                row = [found[table, n, dt, *column] for column in columns]
                pairs = [f"{_digits(c['measured'])} ({_digits(c['published'])})" for c in row]
                rows.append([str(n), f"{dt:.3g}", str(levels), *pairs])
        yield table, sigma, rows


def error_markdown(cells: list[Record]) -> str:
    parts = [
        f"Table {table}, sigma = {sigma:g}: {_LEGEND}\n\n{markdown_table(rows)}"
        for table, sigma, rows in _error_tables(cells)
    ]
    summary = [["scheme", "cells", "lowest", "highest"]]
    for scheme in _SCHEMES:
        compared = [cell for cell in cells if cell["scheme"] == scheme and cell["published"]]
        if ratios := sorted(cell["measured"] / cell["published"] for cell in compared):
            summary.append([scheme, str(len(ratios)), f"{ratios[0]:.3f}", f"{ratios[-1]:.3f}"])
    return "\n\n".join([*parts, "Measured over published:", markdown_table(summary)]) + "\n"


def _error_latex(cells: list[Record]) -> str:
    lines = []
    for table, sigma, (header, *rows) in _error_tables(cells):
        lines += [
            r"\begin{table}",
            r"\centering\scriptsize",
            rf"\caption{{The paper's Table {table}, $\sigma = {sigma:g}$: {_LEGEND}}}",
            rf"\begin{{tabular}}{{{'r' * len(header)}}}",
            r"\hline",
            " & ".join(header) + r" \\ \hline",
            *(" & ".join(row) + r" \\" for row in rows),
            r"\hline",
            r"\end{tabular}",
            r"\end{table}",
            "",
        ]
    return "\n".join(lines)


def write_tables(folder: Path, cells: list[Record]) -> None:
    write_csv(folder / "tables.csv", cells)
    (folder / "tables.md").write_text(error_markdown(cells), encoding="utf-8")
    (folder / "tables.tex").write_text(_error_latex(cells), encoding="utf-8")


def cost_markdown(experiment: int, records: list[Record]) -> str:
    """The cost of a step on the finest grid that was run."""
    n = max(record["n"] for record in records)
    costs: dict[float, dict[str, str]] = {}
    for record in records:
        if record["n"] == n:
            ours, literal = (1000 * record[key] for key in ("step_seconds", "literal_step_seconds"))
            digits = [f"{ms:.0f}" if ms >= 100 else f"{ms:.3g}" for ms in (ours, literal)]
            costs.setdefault(record["radius"], {})[record["scheme"]] = "{} ({})".format(*digits)
    rows = [[f"{radius:g}", *row.values()] for radius, row in costs.items()]
    table = markdown_table([["radius", *next(iter(costs.values()))], *rows])
    return f"Experiment {experiment}, n = {n}: CPU ms per step, nldiff (literal).\n\n{table}\n"
