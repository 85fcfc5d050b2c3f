"""Tables as people keep them are read right, or get advice that is right when it is followed."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import skcount
from skcount import INGARCH, DataWarning, Panel, as_counts

RNG = np.random.default_rng(0)
DAYS, MONTHS = pd.date_range("2024-01-01", periods=60), pd.date_range("1996", periods=24, freq="MS")
COUNTS = RNG.poisson([3, 5, 8, 4, 9, 6], (60, 6))


def complaint(work):
    with (
        warnings.catch_warnings(action="error", category=DataWarning),
        pytest.raises((ValueError, DataWarning)) as raised,
    ):
        work()
    return str(raised.value)


def followed(advice, pattern, **names):
    """The result of the code in some advice."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return eval(re.search(pattern, advice)[1], {"skcount": skcount, "pandas": pd, **names})


def fit(y):
    return Panel(INGARCH(0, 0)).fit(y=y)


@pytest.mark.parametrize("spelling", ["%b%y", "%b-%y", "%B %Y", "%y-%b", "%m/%Y", "%Y-%m", "%YM%m"])
@pytest.mark.parametrize("items", ["numbers", "index", "column"])
def test_months_across_the_columns(spelling, items):
    sheet = pd.DataFrame(COUNTS[:24].T, range(1, 7), MONTHS.strftime(spelling).str.upper())
    if items != "numbers":
        sheet.index = pd.Index(list("abcdef"), name="item")
    if items == "column":
        sheet = sheet.reset_index()
    y = followed(complaint(lambda: fit(sheet)), r"transpose the table: (.*)", y=sheet)
    forecast = fit(y).forecast(1).mean()
    assert np.allclose(forecast, COUNTS[:24].mean(axis=0))
    assert str(forecast.index[0][-1]).startswith("1998-01")


def test_a_line_list_with_further_columns():
    cases = pd.DataFrame({"date": DAYS.repeat(COUNTS[:, 4]), "sex": "F", "age": 40})
    for work in (lambda: as_counts(cases, time="date", freq="D"), lambda: fit(cases)):
        y = followed(complaint(work), r"count the rows with (.*\))\.", table=cases)
        assert_array_equal(y, COUNTS[:, 4])


@pytest.mark.parametrize("repeats", [None, "sum"])
def test_rows_that_are_copies(repeats):
    table = pd.concat([pd.DataFrame({"date": DAYS, "bikes": COUNTS[:, 4]})] * 3)
    columns = {"time": "date", "counts": "bikes"}
    advice = complaint(lambda: as_counts(table, **columns, repeats=repeats))
    table = followed(advice, r"keep one of each with (.*?\))", table=table)
    assert_array_equal(as_counts(table, **columns), COUNTS[:, 4])


def test_one_date_twice_in_a_wide_table():
    table = pd.DataFrame({"date": DAYS, "a": COUNTS[:, 0], "b": COUNTS[:, 1]})
    table = table.iloc[[0, *range(60)]]
    advice = complaint(lambda: fit(table))
    assert "repeats 2024-01-01" in advice
    y = followed(advice, r"add them up with (.*\))\.", table=table)
    assert_array_equal(y.sum(), table[["a", "b"]].sum())


def test_several_columns_of_counts():
    table = pd.DataFrame({"date": DAYS, "jam": COUNTS[:, 0], "bread": COUNTS[:, 1], "note": "x"})
    assert_array_equal(as_counts(table, time="date", counts=table.columns[1:3]), COUNTS[:, :2])
    shops = pd.concat([table.assign(shop="east"), table.assign(shop="west", jam=COUNTS[:, 2])])
    y = as_counts(shops, series="shop", time="date", counts=["jam", "bread"]).sort_index()
    assert_array_equal(y["west", "jam"], COUNTS[:, 2])
    assert_array_equal(y["east", "bread"], COUNTS[:, 1])


@pytest.mark.parametrize("has_levels", [True, False])
def test_subtotals_are_named_and_their_parts_are_not(has_levels):
    shops = pd.MultiIndex.from_product([["north", "south"], list("abc")])
    parts = pd.DataFrame(COUNTS, DAYS, shops)
    totals = {(region, "total"): parts[region].sum(axis=1) for region in ("north", "south")}
    y = parts.join(pd.DataFrame(totals)).sort_index(axis=1)
    if not has_levels:
        y.columns = y.columns.map(" ".join)
    advice = complaint(lambda: fit(y))
    assert re.search(r"south\W+total.*north\W+total", advice)
    with warnings.catch_warnings(action="error", category=DataWarning):
        fit(parts)


def test_a_column_of_serial_dates_is_not_taken_for_a_series():
    table = pd.DataFrame({"date": 45292 + np.arange(60), "a": COUNTS[:, 0], "b": COUNTS[:, 1]})
    assert "'date' look like parts of the date" in complaint(lambda: fit(table))
    assert as_counts(table, time="date", format="excel").index.equals(DAYS)


def test_attributes_from_a_spreadsheet():
    y = pd.DataFrame(COUNTS[:, :2], DAYS, ["a", "b"])
    lines = pd.DataFrame({"unique_id": ["a", "b", None, None], "area": [1.0, 2.0, None, None]})
    assert (Panel(skcount.AutoINGARCH(), attributes=lines).fit(y=y).status_ == "ok").all()
    unsplit = Panel(skcount.AutoINGARCH(), attributes=pd.DataFrame({"unique_id;area": ["a;1"]}))
    assert "sep=';'" in complaint(lambda: unsplit.fit(y=y))


def test_months_that_run_backwards_and_have_a_gap():
    sheet = pd.DataFrame(COUNTS[:24].T, list("abcdef"), MONTHS.strftime("%b-%y")).iloc[:, ::-1]
    pattern = r"transpose the table: (.*)"
    assert_array_equal(followed(complaint(lambda: fit(sheet)), pattern, y=sheet), COUNTS[:24])
    sheet = sheet.drop(columns="Mar-97")
    with pytest.raises(ValueError, match="1997-03"):
        followed(complaint(lambda: fit(sheet)), pattern, y=sheet)


@pytest.mark.parametrize("is_column", [False, True])
def test_a_row_for_each_year_and_a_column_for_each_month(is_column):
    years = pd.Index(range(2019, 2024), name="year")
    sheet = pd.DataFrame(COUNTS[:, 0].reshape(5, 12), years, MONTHS[:12].strftime("%b"))[::-1]
    sheet = sheet.reset_index() if is_column else sheet
    y = followed(complaint(lambda: fit(sheet)), r"Read it with (.*)", y=sheet)
    assert_array_equal(y, COUNTS[:, 0])


@pytest.mark.parametrize(
    "y",
    [
        pd.DataFrame(COUNTS, columns=["Maria", "Mark", "Martin", "Julia", "Janet", "Augusta"]),
        pd.DataFrame(RNG.poisson(20000, (60, 3))),
    ],
    ids=["names like months", "series of one size"],
)
def test_tables_that_only_look_faulty(y):
    with warnings.catch_warnings(action="error", category=DataWarning):
        assert (fit(y).status_ == "ok").all()


def test_times_in_several_zones_get_advice_that_keeps_their_local_days():
    late = pd.Timestamp("2024-07-01 20:30", tz="America/New_York")
    times = pd.Series([late, pd.Timestamp("2024-07-01 10:00", tz="Europe/London")])
    advice = complaint(lambda: as_counts(times, freq="D"))
    local = followed(advice, r"as with (.*)\.$", times=times)
    assert as_counts(local, freq="D").to_dict() == {pd.Timestamp("2024-07-01"): 2}


def test_exact_times_of_events_get_advice_that_finds_the_opening_hours():
    hours = pd.date_range("2024-01-01", periods=24 * 21, freq="h")
    open_hours = hours[(hours.hour >= 9) & (hours.hour < 17)]
    times = pd.Series(open_hours.repeat(2) + pd.to_timedelta([95, 1501] * len(open_hours), "s"))
    advice = complaint(lambda: as_counts(times, freq="trading"))
    assert ".dt.floor('h')" in advice
    counts = as_counts(times.dt.floor("h"), freq="trading")
    assert counts.to_dict() == dict.fromkeys(open_hours, 2)
