"""Weeks, months and seasons given as codes, and messages that name the true cause."""

import numpy as np
import pandas as pd
import pytest
from epiweeks import Week

from skcount import INGARCH, DataWarning, Panel, as_counts

pytestmark = pytest.mark.filterwarnings("ignore:as_counts")
SPELLINGS = {
    "2015-40": lambda year, n: f"{year}-{n:02d}",
    "2015/4": lambda year, n: f"{year}/{n}",
    "2015W40": lambda year, n: f"{year}W{n:02d}",
    "2015-W40": lambda year, n: f"{year}-W{n:02d}",
    "201540": lambda year, n: 100 * year + n,
    "'201540'": lambda year, n: f"{year}{n:02d}",
    "levels": lambda year, n: (year, n),
}


def counts(labels):
    y = pd.Series(np.random.default_rng(0).poisson(5, len(labels)), pd.Index(labels))
    return y.rename_axis(["year", None]) if y.index.nlevels == 2 else y


@pytest.mark.slow
@pytest.mark.parametrize("system", ["iso", "cdc"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_weeks_agree_with_epiweeks(spelling, system):
    weeks = [Week(2013, 40, system) + i for i in range(700)]
    y = counts([SPELLINGS[spelling](week.year, week.week) for week in weeks])
    days = [week.startdate() if system == "iso" else week.enddate() for week in weeks]
    format = "iso_week" if system == "iso" else "mmwr_week"
    clean = as_counts(y[::-1], format=format)
    assert (clean.index.date.tolist(), clean.tolist()) == (days, y.tolist())
    if "201540" not in spelling:  # The weeks 53 settle the rest.
        assert as_counts(y).equals(clean)
    if "W" in spelling and system == "iso":
        assert INGARCH().fit(y=y).one_step().index.equals(clean.index)
    else:
        with pytest.raises(ValueError, match=r"week.*as_counts|as_counts.*week"):
            INGARCH().fit(y=y)


@pytest.mark.parametrize("spelling", ["2015-40", "2015/4", "201540", "levels"])
def test_months(spelling):
    months = pd.date_range("2021-03-01", periods=29, freq="MS")
    y = counts([SPELLINGS[spelling](month.year, month.month) for month in months])
    assert as_counts(y, format="month", absent="zero").equals(y.set_axis(months))
    if spelling != "201540":
        assert as_counts(y, absent="zero").equals(y.set_axis(months))


def test_a_label_that_could_be_a_month_or_a_week_says_so():
    with pytest.warns(DataWarning, match="could be months or weeks"):
        INGARCH().fit(y=counts([f"2024-{n:02d}" for n in range(1, 13)]))
    with pytest.raises(ValueError, match="do not settle it"):
        as_counts(counts([(2024, n) for n in range(1, 13)]))
    named = counts([(2024, n) for n in range(1, 13)]).rename_axis(["year", "week"])
    assert as_counts(named).index.freqstr == "W-MON"
    weekly = INGARCH().fit(y=as_counts(named))
    with pytest.raises(ValueError, match="could be a month"):
        weekly.update(y=counts(["2024-04"]))  # 1 April is one of its Mondays.


@pytest.mark.parametrize("pattern", ["{}/{:02d}", "{}-{:02d}", "{}/20{:02d}"])
@pytest.mark.parametrize("n", [10, 20])
def test_seasons_are_their_first_years(pattern, n):
    y = counts([pattern.format(2000 + i, i + 1) for i in range(n)])
    assert INGARCH().fit(y=y).forecast(1).index.tolist() == [2000 + n]
    assert as_counts(y, format="season").index.tolist() == list(range(2000, 2000 + n))


@pytest.mark.parametrize(
    ("first", "format", "day"),
    [
        (45292, "excel", "2024-01-01"),
        (20240101, "%Y%m%d", "2024-01-01"),
        (202401, "month", "2024-01-01"),
    ],
)
def test_integers_that_look_like_codes_work_and_warn(first, format, day):
    y = counts(list(range(first, first + 12)))
    for estimator, data in (
        (INGARCH(), y),
        (Panel(INGARCH()), y.to_frame()),
        (Panel(INGARCH()), pd.concat({"a": y})),
    ):
        with pytest.warns(DataWarning, match=f"format='{format}'"):
            assert estimator.fit(y=data).forecast(1).index.get_level_values(-1)[0] == first + 12
    assert as_counts(y, format=format).index[0] == pd.Timestamp(day)


@pytest.mark.filterwarnings("error")
def test_plain_integers_and_years_do_not_warn():
    for first in (0, 1, 1990, 70_000):
        assert INGARCH(1, 0).fit(y=counts(list(range(first, first + 30)))).n_obs_ == 30


def test_a_format_settles_day_and_month_and_names_what_does_not_fit():
    y = counts([f"01/{month:02d}/2020" for month in range(1, 13)])
    assert as_counts(y, format="%d/%m/%Y").index.freqstr == "MS"
    with pytest.raises(ValueError, match="do not fit format='iso_week': '2025-53'"):
        as_counts(counts(["2025-52", "2025-53"]), format="iso_week")
    with pytest.raises(ValueError, match=r"format.*Choose one of"):
        as_counts(y, format="weeks")


@pytest.mark.parametrize("values", [[870, 955, 1.034, 1.187, 990], ["1.034", "2.187", "1.990"]])
def test_a_point_as_thousands_separator_is_named(values):
    for call in (lambda: INGARCH().fit(y=values), lambda: as_counts(values)):
        with pytest.raises(ValueError, match="thousands separator"):
            call()
    with pytest.raises(ValueError, match="For a rate"):
        INGARCH().fit(y=[1, 2.5, 3, 4.25])


@pytest.mark.parametrize("spelling", ["2015-40", "2015-W40", "201540", "'201540'"])
def test_a_total_among_valid_labels_is_named(spelling):
    labels = [SPELLINGS[spelling](2015, n) for n in range(1, 30)]
    for call in (lambda y: INGARCH().fit(y=y), as_counts):
        with pytest.raises(ValueError, match=r"'Total' at row 12.*total row"):
            call(counts([*labels[:12], "Total", *labels[12:]]))


@pytest.mark.parametrize("row", [0, 29])
def test_a_total_under_a_valid_date_warns(row):
    y = counts(pd.date_range("2024-01-01", periods=30))
    y.iloc[row] = y.sum() - y.iloc[row]
    with pytest.warns(DataWarning, match=f"{y.index[row].date()}.*total row"):
        INGARCH().fit(y=y)


def test_final_zeros_that_look_unreported_warn(recwarn):
    y = counts(pd.date_range("2024-01-01", periods=52, freq="W")) + 10
    unreported = y.mask(y.index > y.index[39], 0)
    with pytest.warns(DataWarning, match=r"12 zeros, from 2024-10-13.*not yet reported"):
        INGARCH().fit(y=unreported)
    INGARCH().fit(y=[*y[:35], 7, 4, 2, 1, 1, 0, 1, *[0] * 10])  # An outbreak fades.
    INGARCH().fit(y=[*unreported, *unreported])  # A season ends, as it did before.
    INGARCH(exposure=0).fit(unreported.clip(upper=1).to_frame(), unreported)  # A shop closes.
    assert not [warning for warning in recwarn if "reported" in str(warning.message)]


def test_numbers_that_lost_a_zero_are_not_dated_wrongly():
    clean = as_counts(counts([10124, 10224, 10324]), format="%m%d%y")
    assert clean.index.equals(pd.date_range("2024-01-01", periods=3))
    with pytest.raises(ValueError, match="dtype=str"):
        as_counts(counts([2015.40, 2015.41]), format="iso_week", absent="zero")


@pytest.mark.parametrize(
    ("names", "n"), [(["year", "quarter"], 4), (["year", "period"], 13), (["season", "week"], 52)]
)
def test_other_parts_of_a_year_are_not_taken_for_months_or_weeks(names, n):
    table = pd.MultiIndex.from_product([[2021, 2022], range(1, n + 1)], names=names).to_frame(False)
    with pytest.raises(ValueError, match="not plainly a year"):
        as_counts(table.assign(cases=1), time=names, counts="cases", absent="zero")


def test_series_that_are_numbered_like_years_stay_series():
    y = pd.Series(1, pd.MultiIndex.from_product([[2001, 2002], range(1, 53)]))
    with pytest.warns(DataWarning, match="each year is taken for a series"):
        assert as_counts(y).equals(y)
