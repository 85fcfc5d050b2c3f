"""Tables as tills, spreadsheets and registries export them."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

from skcount import INGARCH, AutoINGARCH, CoupledINGARCH, DataWarning, Nowcaster, Panel, as_counts

pytestmark = pytest.mark.filterwarnings("error::skcount.DataWarning")

MONTHS = pd.date_range("2015-01-01", periods=96, freq="MS")
DAYS = pd.date_range("2024-01-01", periods=100)


def drawn(mean, index=MONTHS, n_series=5, seed=0):
    counts = np.random.default_rng(seed).poisson(mean, (len(index), n_series))
    return pd.DataFrame(counts, index).add_prefix("s")


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return as_counts(*arguments, **options)


FITS = {
    "alone": lambda y: INGARCH(0, 0).fit(y=y["s0"]),
    "wide": lambda y: Panel(INGARCH(0, 0)).fit(y=y),
    "long": lambda y: Panel(INGARCH(0, 0)).fit(y=y.unstack()),
    "coupled": lambda y: CoupledINGARCH().fit(y=y),
}


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize(
    ("y", "message"),
    [
        (drawn(30)[:72].reindex(MONTHS), "24 blank rows, from 2021-01-01.*drop them"),
        (drawn(1)[:72].reindex(MONTHS, fill_value=0), r"ends in 2\d zeros.*drop them"),
        (drawn(200) // np.r_[[1] * 95, 3][:, None], "2022-12-01.*incomplete, drop it"),
    ],
    ids=["blanks", "zeros", "incomplete"],
)
def test_rows_for_the_future_get_a_warning(y, message, fit):
    with pytest.warns(DataWarning, match=message):
        FITS[fit](y)


@pytest.mark.slow
def test_ordinary_ends_seldom_get_a_warning():
    rng, n_warned = np.random.default_rng(0), 0
    for _ in range(1000):
        n, level = rng.integers(14, 96), 10 ** rng.uniform(-1, 3)
        season = np.exp(rng.uniform(0, 1) * np.sin(np.arange(n) * np.pi / 6 + rng.uniform(0, 7)))
        y = pd.Series(rng.poisson(level * season * rng.gamma(10, 0.1, n)), MONTHS[:n])
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            INGARCH(0, 0).fit(y=y)
        n_warned += any(
            str(warning.message).startswith(("y ends", "The last row")) for warning in seen
        )
    assert n_warned <= 10


@pytest.mark.parametrize("events", [False, True])
def test_an_incomplete_month_is_named_or_dropped(events):
    y = drawn(20, DAYS)["s0"]
    data = y.index.repeat(y) if events else y
    options = {"freq": "MS", "repeats": "sum"}
    with pytest.warns(DataWarning, match="2024-04-01, whose sum is then too low.*partial='drop'"):
        assert len(as_counts(data, **options)) == 4
    whole = quietly(data, partial="drop", **options)
    assert whole.tolist() == y[:"2024-03"].resample("MS").sum().tolist()
    assert "too low" not in str(quietly(data, partial="keep", **options).attrs["changes"])


def test_a_series_that_has_only_an_incomplete_period_is_named():
    table = pd.concat({"old": pd.Series(1, DAYS), "new": pd.Series(1, DAYS[-3:])})
    y = quietly(table, freq="MS", repeats="sum", partial="drop")
    assert y.to_dict() == dict(
        zip([("old", day) for day in DAYS[[0, 31, 60]]], [31, 29, 31], strict=True)
    )
    assert "dropped 1 series with no other rows, first 'new'" in y.attrs["changes"]


@pytest.mark.parametrize(
    ("negative", "expected"), [("zero", [6, 0]), ("missing", [6, np.nan]), ("drop", [7, 1])]
)
def test_returns_are_subtracted_before_a_sum_is_judged(negative, expected):
    dates = ["2024-01-01", "2024-01-09", "2024-01-31", "2024-02-01", "2024-02-29"]
    lines = pd.Series([3, -1, 4, 1, -2], dates)
    y = quietly(lines, freq="MS", absent="zero", repeats="sum", negative=negative)
    np.testing.assert_array_equal(y, expected)


@pytest.mark.parametrize("fit", ["wide", "long", "coupled"])
@pytest.mark.parametrize("subtotals", [False, True])
def test_a_total_among_the_series_is_named(fit, subtotals):
    y = drawn(5).assign(All=drawn(5).sum(axis=1))
    if subtotals:
        y = y.assign(north=y["s0"] + y["s1"], south=y["s2"] + y["s3"] + y["s4"])
    with pytest.warns(DataWarning, match="'All' looks like the total"):
        FITS[fit](y)


def test_a_series_that_is_as_large_as_the_rest_is_no_total():
    assert (FITS["wide"](drawn([50, 50, 100], n_series=3)).status_ == "ok").all()


@pytest.mark.parametrize("fit", ["wide", "long"])
def test_names_that_differ_in_case(fit):
    with pytest.warns(DataWarning, match="'s0' and 'S0' look alike"):
        FITS[fit](drawn(5).rename(columns={"s3": "S0"}))


HOURS = pd.date_range("2022-01-01", periods=24 * 14, freq="h")


@pytest.mark.parametrize(
    "pattern", ["%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %I:%M%p", "%Y-%m-%d %I %p", "%b %d, %Y %I:%M %p"]
)
def test_am_and_pm(pattern):
    for text in (HOURS.strftime(pattern), HOURS.strftime(pattern).str.lower()):
        assert as_counts(pd.Series(3, text)).index.tolist() == HOURS.tolist()


@pytest.mark.parametrize(
    "columns",
    [
        (HOURS.strftime("%Y-%m-%d"), HOURS.strftime("%H:%M:%S")),
        (HOURS.strftime("%d/%m/%Y"), HOURS.strftime("%I:%M %p")),
        (HOURS.date, HOURS.time),
        (HOURS.normalize(), HOURS.hour),
        (HOURS.normalize(), HOURS - HOURS.normalize()),
    ],
)
def test_a_date_and_a_time_in_two_columns(columns):
    table = pd.DataFrame({"item": "tea", "date": columns[0], "time": columns[1], "n": HOURS.hour})
    y = as_counts(table, series="item", time=["date", "time"], counts="n")
    assert y["tea"].to_dict() == dict(zip(HOURS, HOURS.hour, strict=True))


def test_a_year_a_month_and_a_day():
    table = pd.DataFrame({"y": DAYS.year, "m": DAYS.month, "d": DAYS.day, "n": 1})
    assert as_counts(table, time=["y", "m", "d"], counts="n").index.tolist() == DAYS.tolist()


@pytest.mark.parametrize(
    ("pattern", "first"),
    [
        ("U%V-%G", "2020-03-09"),
        ("U%V-%Y", "2020-03-09"),
        ("U%W-%Y", "2020-03-16"),
        ("U%U-%Y", "2020-03-15"),
    ],
)
def test_a_pattern_of_weeks_without_a_weekday(pattern, first):
    y = as_counts(pd.Series(3, [f"U{week}-2020" for week in range(11, 40)]), format=pattern)
    assert y.index.tolist() == pd.date_range(first, periods=29, freq="7D").tolist()


@pytest.mark.parametrize("first", ["2024-07-01", "2024-07-11", "2024-07-12", "2024-09-08"])
def test_days_whose_midnight_is_skipped(first):
    """Chile's clocks went from midnight to 01:00 on 8 September 2024."""
    days = pd.date_range(first, periods=90).tz_localize(
        "America/Santiago", nonexistent="shift_forward"
    )
    y = drawn(5, days)["s0"]
    for model in (INGARCH(), AutoINGARCH()):
        assert model.fit(y=y[:59]).forecast(10).index.tolist() == days[59:69].tolist()
        assert model.update(y=y[59:80]).forecast(1).index[0] == days[80]
    events = days.repeat(y) + pd.Timedelta(hours=12)
    assert as_counts(events, freq="D").to_dict() == y.to_dict()


@pytest.mark.parametrize("separator", [";", "\t", "|"])
@pytest.mark.parametrize("index_col", [None, 0])
def test_the_wrong_separator_is_named(separator, index_col):
    text = drawn(5).rename_axis("date").to_csv(sep=separator)
    table = pd.read_csv(io.StringIO(text), index_col=index_col)
    for read in (
        lambda: as_counts(table),
        lambda: as_counts(table, time="date", counts="s0"),
        lambda: INGARCH().fit(y=table),
        lambda: Panel(INGARCH()).fit(y=table),
        lambda: Nowcaster(INGARCH(), max_delay=1).fit(y=table),
    ):
        with pytest.raises(ValueError, match="wrong separator"):
            read()


@pytest.mark.parametrize(
    "code",
    [
        "2020{:02}",
        "2020-W{:02}",
        "2020-{:02}",
        "W{:02}",
        "KW {}",
        "Week {}",
        "wk{}_2020",
        "U{}-2020",
    ],
)
@pytest.mark.parametrize(
    "names", [list("abcde"), list(range(201001, 201006))], ids=["text", "codes"]
)
@pytest.mark.parametrize("in_index", [True, False])
def test_coded_weeks_that_run_across_are_named(code, names, in_index):
    table = drawn(5)[:30].T.set_axis([code.format(week) for week in range(1, 31)], axis=1)
    table = table.set_axis(pd.Index(names, name="item"))
    table = table if in_index else table.reset_index()
    for read in (as_counts, lambda y: Panel(INGARCH(0, 0)).fit(y=y)):
        with pytest.raises((ValueError, DataWarning), match="time runs across"):
            read(table)


def test_one_far_date_is_named():
    y = pd.Series(1, DAYS.append(pd.DatetimeIndex(["2204-04-10"])))
    with pytest.warns(DataWarning) as seen:
        as_counts(y, absent="zero", freq="D")
    assert "Check the year of 2204-04-10" in str(seen[0].message)
    with pytest.raises(ValueError, match="Check the year of 2204-04-10"):
        as_counts(y, absent="zero")


def test_parts_of_the_date_are_not_silently_series():
    with pytest.warns(DataWarning, match="'year', 'Month' look like parts of the date"):
        FITS["wide"](drawn(5).assign(year=MONTHS.year, Month=MONTHS.month))


def test_a_time_of_day_is_on_the_wall_clock():
    day = pd.Timestamp("2024-03-31", tz="Europe/Berlin")  # Clocks go forward at 02:00.
    table = pd.DataFrame({"date": day, "time": ["08:00", "09:00", "10:00"], "n": 1})
    assert as_counts(table, time=["date", "time"], counts="n").index.hour.tolist() == [8, 9, 10]


def test_an_earlier_gap_hides_no_incomplete_month():
    y = pd.Series(1, DAYS[[*range(10), *range(25, 50)]])
    assert len(quietly(y, freq="MS", repeats="sum", absent="zero", partial="drop")) == 1
