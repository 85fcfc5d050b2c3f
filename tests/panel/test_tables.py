"""Long tables, one grid for a panel, and layouts that are the wrong way round."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from samples import covariates, zinb

from skcount import INGARCH, DataWarning, Panel, as_counts, metrics

pytestmark = pytest.mark.filterwarnings("ignore:as_counts")
LONG = pd.concat({"a": zinb(70), "b": zinb(70, 1)}, names=["unique_id", "ds"]).rename("y")
X = covariates(LONG)
TABLE = X.join(LONG).reset_index().sample(frac=1, random_state=0)
IS_PAST = LONG.index.get_level_values("ds") < "2020-03-01"
MONTHS = pd.date_range("2022-01-01", periods=36, freq="MS")


def in_polars(table):
    return pl.DataFrame(
        {
            name: column.dt.date.tolist() if name == "ds" else column.tolist()
            for name, column in table.items()
        }
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table,
        lambda table: table.astype({"ds": str}),
        in_polars,
        lambda table: in_polars(table).lazy(),
    ],
    ids=["pandas", "dates as text", "polars", "lazy polars"],
)
def test_a_nixtla_table_serves_for_y_x_and_future_x(convert):
    past, later = TABLE[TABLE["ds"] < "2020-03-01"], TABLE[TABLE["ds"] >= "2020-03-01"]
    right = Panel(INGARCH()).fit(X[IS_PAST], LONG[IS_PAST])
    panel = Panel(INGARCH()).fit(convert(past), convert(past))  # y is no covariate.
    pd.testing.assert_frame_equal(panel.params_.sort_index(), right.params_)
    forecast = panel.forecast(10, convert(later.drop(columns="y")))
    assert forecast.mean().to_dict() == right.forecast(10, X).mean().to_dict()
    assert forecast.index.names == ["unique_id", "ds"]
    assert metrics.log_score(convert(later), forecast) == pytest.approx(
        metrics.log_score(LONG, forecast)
    )
    assert panel.score(convert(later), convert(later)) == right.score(X[~IS_PAST], LONG[~IS_PAST])
    assert panel.update(convert(later), convert(later)).status_.tolist() == ["ok", "ok"]


def test_covariates_that_all_series_share_need_no_unique_id():
    shared = X.loc["a"]
    right = Panel(INGARCH()).fit(shared, LONG).params_
    assert (
        Panel(INGARCH())
        .fit(shared.assign(y=LONG["a"]).reset_index(), LONG.reset_index())
        .params_.equals(right)
    )


def test_unused_columns_are_named():
    with pytest.warns(DataWarning, match="'a', 'b' are not used"):
        Panel(INGARCH()).fit(y=TABLE)


def test_as_counts_takes_a_table_by_its_columns():
    table = pd.DataFrame(
        {
            "shop": ["n", "n", "s", "n"],
            "item": [7, 7, 7, 7],
            "day": ["2024-01-03", "2024-01-01", "2024-01-02", "2024-01-03"],
            "sold": [1, 2, 3, 4],
        }
    )
    options = {"series": ["shop", "item"], "time": "day"}
    sales = as_counts(table, counts="sold", absent="zero", repeats="sum", **options)
    assert sales.index.names == ["shop", "item", "day"]
    assert (sales["n"].tolist(), sales["s"].tolist()) == ([2, 0, 5], [3, 0])
    orders = as_counts(table, freq="D", **options)
    assert (orders["n"].tolist(), orders["s"].tolist()) == ([1, 0, 2], [1, 0])
    assert as_counts(table, time="day", counts="sold", repeats="sum").tolist() == [2, 3, 5]
    assert as_counts(table[["day", "item", "sold"]], time="day", repeats="sum").shape == (3, 2)
    with pytest.raises(ValueError, match=r"no column 'sales'.*'sold'"):
        as_counts(table, counts="sales", **options)
    with pytest.raises(ValueError, match=r"long table.*as_counts"):
        Panel(INGARCH()).fit(y=table)


@pytest.mark.parametrize("times", [MONTHS, MONTHS.to_period(), pd.RangeIndex(36)], ids=type)
def test_a_sparse_item_never_invents_a_step(times):
    y = pd.concat(
        {
            "a": zinb(36).set_axis(times),
            "b": pd.Series([3, 2], times[[3, 10]]),
            "c": pd.Series([4], times[[20]]),
        }
    )
    with pytest.warns(DataWarning, match="absent"):
        panel = Panel(INGARCH(0, 0)).fit(y=y)
    assert "absent='zero'" in panel.status_["b"]
    assert panel.forecast(2).mean()["c"].index.tolist() == times[21:23].tolist()
    filled = as_counts(y, absent="zero")
    assert filled["b"].index.tolist() == times[3:].tolist()
    assert Panel(INGARCH(0, 0)).fit(y=filled).status_["b"] == "ok"


def test_a_long_series_with_a_step_of_its_own_keeps_it_and_says_so():
    panel = Panel(INGARCH()).fit(y=pd.concat({"daily": zinb(210), "weekly": zinb(210)[::7]}))
    assert "steps of its own" in panel.status_["weekly"]
    assert np.diff(panel.forecast(2).mean()["weekly"].index)[0] == pd.Timedelta(days=7)


@pytest.mark.parametrize(
    "columns",
    [MONTHS, MONTHS.to_period(), MONTHS.strftime("%Y-%m-%d"), [f"d_{i}" for i in range(36)]],
    ids=["dates", "periods", "text", "numbered"],
)
def test_time_that_runs_across_is_named(columns):
    y = pd.DataFrame(np.ones((20, 36)), [f"item {i}" for i in range(20)], columns)
    for table in (y, y.reset_index()):
        for call in (lambda table: Panel(INGARCH()).fit(y=table), as_counts):
            with pytest.raises(ValueError, match="transpose"):
                call(table)


@pytest.mark.parametrize(
    "times", [MONTHS, MONTHS.to_period(), MONTHS.astype(str), pd.RangeIndex(36)], ids=type
)
def test_swapped_levels_are_named(times):
    y = pd.Series(1, pd.MultiIndex.from_product([times, ["bolt", "nut"]]))
    for call in (lambda: Panel(INGARCH()).fit(y=y), lambda: as_counts(y)):
        with pytest.raises(ValueError, match="swaplevel"):
            call()


def test_years_that_are_taken_for_series_warn():
    y = zinb(36).set_axis(pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month]))
    with pytest.warns(DataWarning, match="each year is taken for a series"):
        Panel(INGARCH()).fit(y=y)
    assert as_counts(pd.concat({"a": y, "b": y}), format="month")["b"].index.equals(MONTHS)


@pytest.mark.parametrize(
    "times",
    [[f"2023-W{week:02d}" for week in range(1, 13)], range(202301, 202313), range(2010, 2022)],
)
def test_codes_of_times_in_the_wrong_place_are_named(times):
    wide = pd.DataFrame(1, pd.Index([1, 2, 3, 4], name="store"), pd.Index(times, name="time"))
    with pytest.warns(DataWarning, match="transpose"):
        Panel(INGARCH(0, 0)).fit(y=wide)
    with pytest.raises(ValueError, match="transpose"):
        Panel(INGARCH(0, 0)).fit(y=wide.set_axis(list("abcd")))
    with pytest.warns(DataWarning, match="swaplevel"):
        Panel(INGARCH(0, 0)).fit(y=wide.unstack())


def test_two_rows_on_another_step_are_told_which_rows_they_lack():
    with pytest.warns(DataWarning, match="absent dates: 2020-01-02"):
        Panel(INGARCH()).fit(y=pd.concat({"daily": zinb(70), "weekly": zinb(70)[:8:7]}))


def test_counts_alone_may_be_named():
    assert as_counts(X.join(LONG), counts="y").equals(LONG)
