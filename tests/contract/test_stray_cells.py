"""One corrupt cell or date leaves a forecast much as it was, or a message names it."""

import re
import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from delays import MAX_DELAY, late_reports

from skcount import (
    INGARCH,
    AutoINGARCH,
    CoupledINGARCH,
    DataWarning,
    ModelWarning,
    Nowcaster,
    Panel,
    as_counts,
)

#: A forecast has barely moved if no mean has changed by more than this, and no date by over a day.
TOLERANCE = 0.15
RNG, DAYS = np.random.default_rng(0), pd.date_range("2023-03-01", periods=121)
SHOPS = [f"shop {letter}" for letter in "abcdefghijklmn"]
AREAS = pd.DataFrame({"unique_id": SHOPS, "area": RNG.uniform(100, 400, 14).round()})
PRICES = pd.DataFrame({"ds": DAYS, "price": RNG.uniform(1, 2, 121).round(2)})
MEANS = np.outer(1 / PRICES["price"], AREAS["area"] / 10)[:120, :13]
WIDE = pd.DataFrame(RNG.poisson(MEANS), DAYS[:120].rename("ds"), SHOPS[:13])
ONE = WIDE["shop a"].reset_index(name="y")
LONG = WIDE[SHOPS[:3]].rename_axis(columns="unique_id").unstack().reset_index(name="y")
REPORTS = late_reports(n=100, n_series=1, size=40).query("reported <= ds.max()")
ONSETS = REPORTS.loc[REPORTS.index.repeat(REPORTS["y"]), ["ds", "reported"]]

NUMBERS = {
    "code": lambda value: 9999,
    "negative code": lambda value: -999,
    "thousandfold": lambda value: 1000 * value,
    "text": lambda value: "#DIV/0!",
    "blank": lambda value: np.nan,
    "infinite": lambda value: np.inf,
}
DATES = {
    "next year": lambda date: date + pd.DateOffset(years=1),
    "last year": lambda date: date - pd.DateOffset(years=1),
    "decade later": lambda date: date + pd.DateOffset(years=10),
    "decade earlier": lambda date: date - pd.DateOffset(years=10),
    "epoch": lambda date: pd.Timestamp("1970-01-01"),
    "next day": lambda date: date + pd.Timedelta(days=1),
    "day before": lambda date: date - pd.Timedelta(days=1),
    "blank": lambda date: pd.NaT,
}


class Input(NamedTuple):
    table: pd.DataFrame
    columns: list[str]  # those that are corrupted
    forecast: Callable  # of the table


def of_series(estimator):
    return lambda table: estimator.fit(y=table.set_index("ds")["y"]).forecast(1)


def of_table(estimator):
    return lambda table: estimator.fit(y=table).forecast(1)


def of_order_lines(table):
    y = as_counts(table, freq="D", absent="zero", repeats="sum")
    return Panel(INGARCH(0, 0)).fit(y=y).forecast(1)


def of_prices(estimator, y):
    return lambda table: estimator.fit(table.set_index("ds"), y).forecast(1, table.set_index("ds"))


def of_update(table):
    return Panel(INGARCH(1, 0)).fit(y=WIDE[SHOPS[:3]][:113]).update(y=table).forecast(1)


def of_origin(table):
    return Panel(INGARCH(0, 0)).fit(y=LONG).forecast(1, origin=table["origin"].item())


def of_areas(table):
    panel = Panel(AutoINGARCH(), attributes=table.set_index("unique_id")).fit(y=WIDE[-30:])
    return panel.update(y=pd.DataFrame(np.nan, DAYS[119:120], SHOPS[-1:])).forecast(1)


def nowcaster():
    return Nowcaster(INGARCH(1, 0, family="nbinom"), max_delay=MAX_DELAY)


INPUTS = {
    "series": Input(ONE, ["ds", "y"], of_series(INGARCH(1, 0))),
    "automatic": Input(ONE, ["ds", "y"], of_series(AutoINGARCH())),
    "long": Input(LONG, ["ds", "y"], of_table(Panel(INGARCH(1, 0)))),
    "wide": Input(WIDE[SHOPS[:3]].reset_index(), ["ds", "shop b"], of_table(Panel(INGARCH(0, 0)))),
    "coupled": Input(LONG, ["ds", "y"], of_table(CoupledINGARCH())),
    "order lines": Input(LONG, ["ds", "y"], of_order_lines),
    "covariates": Input(
        PRICES, ["ds", "price"], of_prices(INGARCH(0, 0, link="log"), WIDE["shop a"])
    ),
    "shared covariates": Input(
        PRICES, ["ds", "price"], of_prices(Panel(AutoINGARCH()), WIDE[SHOPS[:3]])
    ),
    "update": Input(LONG[LONG["ds"] >= DAYS[113]], ["ds", "y"], of_update),
    "origin": Input(pd.DataFrame({"origin": DAYS[119:120]}), ["origin"], of_origin),
    "reports": Input(REPORTS, ["ds", "reported", "y"], of_table(nowcaster())),
    "line list": Input(ONSETS, ["ds", "reported"], of_table(nowcaster())),
    "attributes": Input(AREAS, ["area"], of_areas),
}


def outcome(name, table):
    """The forecast's means, unless it is refused; and all that the user is told."""
    means, texts = None, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            means = INPUTS[name].forecast(table).mean().sort_index()
        except ValueError as error:
            texts.append(str(error))
    ours = [one for one in caught if issubclass(one.category, DataWarning | ModelWarning)]
    return means, " ".join(texts + [str(one.message) for one in ours])


@cache
def clean_means(name):
    return outcome(name, INPUTS[name].table)[0]


def dates_of(means):
    return means.index.get_level_values(-1)


def names_of(table, row, column, value):
    """What a message may call a cell: by its value, its row's label, or its position."""
    labels = [table[name].iloc[row] for name in ("ds", "unique_id") if name in table][:1]
    texts = [f"row {row}"]
    for known in (value, *labels):
        if isinstance(known, pd.Timestamp):
            texts.append(f"{known:%Y-%m-%d}")
        elif isinstance(known, str):
            texts.append(known)
        elif known is pd.NaT and len(table) == 1:
            texts.append("NaT")
        elif not pd.isna(known):
            texts.append(f"{known:.12g}")
    return texts


def check(name, column, slip, row):
    table = INPUTS[name].table.reset_index(drop=True)
    is_date = table[column].dtype.kind == "M"
    value = (DATES if is_date else NUMBERS)[slip](table[column].iloc[row])
    cells = table[column].tolist()
    cells[row] = value
    means, said = outcome(name, table.assign(**{column: cells}))
    clean = clean_means(name)
    has_barely_moved = (
        means is not None
        and len(means) == len(clean)
        and abs(dates_of(means) - dates_of(clean)).max().days <= 1
        and np.allclose(means, clean, rtol=TOLERANCE)
    )
    is_named = any(
        re.search(re.escape(text) + r"(?!\d)", said) for text in names_of(table, row, column, value)
    )
    assert has_barely_moved or is_named, f"{value!r} in row {row}; the user is told {said!r}"


CASES = [
    (name, column, slip)
    for name, (table, columns, _) in INPUTS.items()
    for column in columns
    for slip in (DATES if table[column].dtype.kind == "M" else NUMBERS)
]


@pytest.mark.parametrize(("name", "column", "slip"), CASES)
def test_a_corrupt_cell_is_harmless_or_named(name, column, slip):
    """In a row that is drawn at random, or for every other case in the last, which tells most."""
    seed, n_rows = CASES.index((name, column, slip)), len(INPUTS[name].table)
    row = n_rows - 1 if seed % 2 else np.random.default_rng(seed).integers(n_rows)
    check(name, column, slip, int(row))


@pytest.mark.parametrize("name", INPUTS)
def test_the_clean_tables_get_no_warning(name):
    means, said = outcome(name, INPUTS[name].table)
    assert means.notna().all()
    assert not said or "0 count(s) of its own" in said  # That is the new shop.
