"""The table of a fit, as text and as HTML."""

import html

import numpy as np
import pandas as pd


class Summary(str):
    """A fit described as text. ``table`` has its estimates as a DataFrame."""

    table: pd.DataFrame

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def format_summary(title: str, facts: list[str], table: pd.DataFrame, footer: list[str]) -> Summary:
    cells = [["", *table.columns[:-1], ""]]
    for name, *numbers, note in table.itertuples():
        shown = ["-" if np.isnan(value) else f"{value:.5g}" for value in numbers]
        cells.append([str(name), *shown, note])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = []
    for name, *shown, note in cells:
        aligned = [text.rjust(width) for text, width in zip(shown, widths[1:-1], strict=True)]
        lines.append("  ".join([name.ljust(widths[0]), *aligned, note]).rstrip())
    rule = "-" * max(map(len, [title, *facts, *lines]))
    summary = Summary("\n".join([title, *facts, rule, *lines, rule, *footer]))
    summary.table = table
    return summary
