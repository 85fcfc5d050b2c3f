"""The table of a fit, as text and as HTML."""

import html

import numpy as np
import pandas as pd

from .engine.layout import Spec


class Summary(str):
    """A fit described as text. ``table`` has its estimates as a DataFrame."""

    table: pd.DataFrame

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def describe_spec(spec: Spec, zero_form: object) -> str:
    def lags(own: tuple[int, ...]) -> str:
        return str(len(own)) if own == tuple(range(1, len(own) + 1)) else str(list(own))

    name = (
        f"INAR({lags(spec.obs_lags)})"
        if spec.thinning
        else f"INGARCH({lags(spec.obs_lags)}, {lags(spec.mean_lags)})"
    )
    parts = [name, f"period {spec.period}" if spec.period > 1 else "", spec.family]
    parts += [
        "" if spec.thinning else f"{spec.link} link",
        "" if zero_form is None else repr(zero_form),
    ]
    return ", ".join(filter(None, parts))


def format_summary(title: str, facts: list[str], table: pd.DataFrame, footer: list[str]) -> Summary:
    cells = [["", *table.columns[:-1], ""]]
    for name, *numbers, note in table.itertuples():
        cells.append(
            [str(name), *("-" if np.isnan(value) else f"{value:.5g}" for value in numbers), note]
        )
    widths = [max(len(row[i]) for row in cells) for i in range(len(cells[0]))]
    lines = [
        "  ".join(
            [row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:-1]), row[-1]]
        ).rstrip()
        for row in cells
    ]
    rule = "-" * max(map(len, [title, *facts, *lines]))
    summary = Summary("\n".join([title, *facts, rule, *lines, rule, *footer]))
    summary.table = table
    return summary
