"""Calendars: no row is moved or lost, seasons follow them, and closed rows are certain zeros."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from calendars import CALENDARS, TRADING
from grids import slow_after
from numpy.testing import assert_allclose

import skcount
from skcount import INAR, INGARCH, AutoINGARCH, DataWarning, Panel, PeriodicINGARCH, as_counts
from skcount._data.frequency import axis_of
from skcount._data.seasons import calendar_periods
from skcount.zeros import ConstantZeros, PeriodicZeros

pytestmark = pytest.mark.filterwarnings("ignore:as_counts")
LAYOUTS = ["series", "wide", "long", "Nixtla", "polars", "named columns"]


def counts(index, mean=5.0, seed=0):
    return pd.Series(np.random.default_rng(seed).poisson(mean, len(index)), index)


def laid_out(long, layout):
    """A Series by (item, time), in any order, as a user's table; and the names of its columns."""
    if layout == "series":
        return long.droplevel(0), {}
    if layout == "wide":
        return long.unstack(0).loc[long.index.get_level_values(1).unique()], {}
    if layout == "long":
        return long, {}
    table = long.rename("y").rename_axis(["unique_id", "ds"]).reset_index()
    if layout == "named columns":
        names = {"series": "item", "time": "when", "counts": "sold"}
        return table.set_axis(names.values(), axis=1).assign(note="-"), names
    if layout == "polars":
        columns = {"unique_id": table["unique_id"].tolist(), "y": table["y"].to_numpy()}
        times = table["ds"]
        if getattr(times.dtype, "tz", None) is None:
            return pl.DataFrame(
                {
                    **columns,
                    "ds": times.to_numpy(
                        times.dtype.type if times.dtype.kind == "i" else "datetime64[us]"
                    ),
                }
            ), {}
        utc = pl.Series(times.dt.tz_convert(None).to_numpy("datetime64[us]"))
        zoned = utc.dt.replace_time_zone("UTC").dt.convert_time_zone(str(times.dt.tz))
        return pl.DataFrame({**columns, "ds": zoned}), {}
    return table, {}


def as_dict(result):
    """Each observed count, by (item, time)."""
    if isinstance(result, pd.DataFrame):
        result = result.unstack()
    elif result.index.nlevels == 1:
        result = pd.concat({"a": result})
    return result.dropna().to_dict()


@pytest.mark.parametrize("seed", slow_after(2 * len(CALENDARS), range(6 * len(CALENDARS))))
def test_every_count_keeps_its_label_and_a_forecast_starts_at_the_next_row(seed):
    rng = np.random.default_rng(seed)
    name = list(CALENDARS)[seed % len(CALENDARS)]
    layout, order = rng.choice(LAYOUTS), rng.choice(["sorted", "newest first", "shuffled"])
    calendar, start = CALENDARS[name], int(rng.integers(20))
    n = int(rng.integers(200, 300)) if len(calendar) > 350 else len(calendar) - start - 5
    window = calendar[start : start + n]
    is_kept = rng.random(n) > rng.choice([0.0, 0.0, 0.05])
    is_kept[:12] = is_kept[-1] = True
    items = {"a": counts(window[is_kept], seed=seed)}
    if layout != "series":
        late = 0 if layout == "wide" else int(rng.integers(n - 3))  # It may have very few rows.
        items["b"] = counts(window, 2.0, seed + 1)[is_kept & (np.arange(n) >= late)]
    long = pd.concat(items)
    if order != "sorted":
        long = long[::-1] if order == "newest first" else long.sample(frac=1, random_state=seed)
    data, names = laid_out(long, layout)
    estimator = INGARCH(0, 0, fixed={"intercept": 3.0})
    estimator = estimator if layout == "series" else Panel(estimator)

    def check(data):
        assert list(estimator.fit(y=data).forecast(2).mean().index.get_level_values(-1)) == list(
            calendar[start + n : start + n + 2]
        ) * len(items)
        # A count that sat on another's label would not have this probability.
        scores = as_dict(
            skcount.metrics.squared_error_score(data, estimator.one_step(), average=False)
        )
        assert scores == pytest.approx(((long - 3.0) ** 2).to_dict())

    absent = None if is_kept.all() else "missing"
    freq = "trading" if absent and name in TRADING else None
    clean = as_counts(data, absent=absent, freq=freq, **names)
    assert as_dict(clean) == long.to_dict()
    assert len(clean if layout == "wide" else clean.index.get_level_values(-1).unique()) == n
    check(clean)
    for absent in ("zero", "missing"):  # Whatever grid it takes, nothing is lost.
        filled = as_dict(as_counts(data, absent=absent, **names))
        assert long.to_dict().items() <= filled.items()
        assert sum(filled.values()) == long.sum()

    is_in_order = order == "sorted" or layout not in ("series", "wide")
    if is_kept.all() and not names and (is_in_order or (order != "shuffled" and name != "numbers")):
        check(data)
    elif layout in ("series", "wide"):
        with pytest.raises(ValueError, match=r"absent|out of time order"):
            estimator.fit(y=data)


@pytest.mark.parametrize("name", CALENDARS)
def test_every_calendar_takes_later_rows_and_is_saved(name, tmp_path):
    y = counts(CALENDARS[name][:150])
    skcount.save(INGARCH(1, 0).fit(y=y.iloc[:130]), tmp_path / "model.json")
    model = skcount.load(tmp_path / "model.json").update(y=y.iloc[135:140])
    assert list(model.forecast(10).index) == list(y.index[140:])
    with pytest.raises(ValueError, match="lacks"):
        model.update(y=y.iloc[[140, 142]])


@pytest.mark.parametrize(
    ("name", "periods"),
    [
        ("days", (7, 30.4375, 365.25)),
        ("business days", (5, 261)),
        ("six days", (6, 313)),
        ("Monday and Thursday", (2, 104)),
        ("nine to five", (8, 56)),
        ("office hours", (8, 40)),
        ("a clinic", (39,)),
        ("weeks", (52.18,)),
        ("half months", (2, 24)),
        ("last business days", (12,)),
        ("4-4-5", (3, 12)),
        ("13 periods", (13,)),
    ],
)
def test_cycles_come_from_the_calendar(name, periods):
    assert calendar_periods(axis_of(CALENDARS[name][:160]).axis) == periods


def test_a_frequency_that_pandas_guessed_wrongly_is_not_trusted():
    index = CALENDARS["nine to five"][:240]
    assert pd.DatetimeIndex(list(index), freq="infer").freq == "bh"
    y = counts(pd.DatetimeIndex(index, freq="bh"))
    assert INGARCH().fit(y=y).forecast(1).index[0] == CALENDARS["nine to five"][240]
    assert as_counts(y).equals(y)


def test_fiscal_years_without_a_53rd_week_say_what_is_assumed():
    with pytest.warns(DataWarning, match="do not settle when the next 53rd week"):
        INGARCH().fit(y=counts(CALENDARS["4-4-5"][:40]))


HOLIDAYS = [
    f"{year}-{day}" for year in range(2019, 2025) for day in ("01-01", "07-04", "11-11", "12-25")
]
WORKDAYS = pd.date_range("2019-01-02", periods=1100, freq=pd.offsets.CDay(holidays=HOLIDAYS))
BERLIN = pd.date_range("2021-02-01", periods=2000, freq="h", tz="Europe/Berlin")
MONDAYS = pd.date_range("2003-01-06", periods=1100, freq="W-MON")
SATURDAYS = pd.date_range("2003-01-04", periods=1100, freq="W-SAT")
SLIPPING = {
    "holidays": (WORKDAYS, 5, WORKDAYS.day_of_week == 4),
    "clock changes": (BERLIN, 24, BERLIN.hour == 8),
    "ISO weeks": (MONDAYS, 52, MONDAYS.isocalendar()["week"].to_numpy() == 20),
    "MMWR weeks": (SATURDAYS, 52, ((SATURDAYS - pd.Timedelta(days=3)).day_of_year - 1) // 7 == 19),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["coefficients", "INAR", "Fourier", "zeros"])
@pytest.mark.parametrize("name", SLIPPING)
def test_a_season_follows_the_calendar_where_rows_slip(name, kind):
    index, period, is_peak = SLIPPING[name]
    y = counts(index, np.where(is_peak, 40.0, 0.5 if kind == "zeros" else 5.0))
    model = {
        "coefficients": PeriodicINGARCH(period, 1, 1, varying=["intercept"], link="log"),
        "INAR": INAR(period=period),
        "Fourier": INGARCH(0, 0, seasonality={period: period // 2}),
        "zeros": INGARCH(0, 0, zero_inflation=PeriodicZeros(period, hurdle=True)),
    }[kind]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skcount.ModelWarning)
        means = model.fit(y=y[:-110]).forecast(110, n_paths=200).mean()
    assert means[is_peak[-110:]].min() > 1.3 * means[~is_peak[-110:]].max()


def test_the_automatic_model_finds_the_weekday_past_holidays_and_on_six_days():
    for index in (WORKDAYS[:600], CALENDARS["six days"][:600]):
        y = counts(index, np.where(index.day_of_week == 4, 30.0, 5.0))
        means = AutoINGARCH().fit(y=y[:-60]).forecast(60).mean()
        assert ((means > 20) == (means.index.day_of_week == 4)).all()


def test_absent_days_can_become_holidays():
    y = counts(pd.DatetimeIndex(list(WORKDAYS[:600])))
    with pytest.raises(ValueError, match=r"absent dates: 2019-07-04.*absent='closed'"):
        INGARCH().fit(y=y)
    clean = as_counts(y, absent="closed")
    assert clean.equals(y)
    right = PeriodicINGARCH(5, 1, 0).fit(y=y.set_axis(WORKDAYS[:600]))
    assert PeriodicINGARCH(5, 1, 0).fit(y=clean).loglik_ == right.loglik_


@pytest.mark.parametrize(
    "freq",
    [
        *("D", "2D", "B", "W-WED", "2W", "SMS", "SME", "MS", "ME", "BMS", "BME", "BQE", "QS", "bh"),
        *("5h", "WOM-2TUE", pd.offsets.LastWeekOfMonth(weekday=4), "REQ-N-DEC-SAT-4"),
        pd.offsets.CDay(weekmask="Mon Tue Wed Thu Fri Sat", holidays=["2021-01-20"]),
        pd.offsets.CustomBusinessHour(start="08:00", end="18:00", weekmask="1111110"),
    ],
    ids=str,
)
def test_rows_on_a_stated_grid_stay_as_they_are(freq):
    y = counts(pd.DatetimeIndex(list(pd.date_range("2021-01-04 00:00", periods=40, freq=freq))))
    clean = as_counts(y, freq=freq)
    assert clean.equals(y)
    assert clean.attrs["changes"] == []
    gappy = as_counts(y.drop(y.index[[5, 6]]), freq=freq, absent="missing")
    assert gappy.equals(y.mask(y.index.isin(y.index[[5, 6]])))
    assert as_counts(y[:1], freq=freq).equals(y[:1])
    model = INGARCH(0, 0).fit(y=clean[:38]).update(y=y[38:39])
    assert model.forecast(1).index.equals(y.index[39:])
    assert model.one_step(y=y[:1]).index.equals(y.index[:1])


@pytest.mark.parametrize(
    ("freq", "label_of"),
    [
        ("SMS", lambda day: day.replace(day=1 if day.day < 15 else 15)),
        ("SME", lambda day: day.replace(day=15 if day.day <= 15 else day.days_in_month)),
        ("ME", lambda day: day.replace(day=day.days_in_month)),
        ("BME", lambda day: pd.bdate_range(end=day.replace(day=day.days_in_month), periods=1)[0]),
        ("BMS", lambda day: pd.bdate_range(day.replace(day=1), periods=1)[0]),
        ("B", lambda day: day - pd.Timedelta(days=max(day.day_of_week - 4, 0))),
    ],
)
def test_a_row_goes_to_the_period_that_holds_it(freq, label_of):
    y = counts(pd.date_range("2021-01-04", periods=300) + pd.Timedelta(hours=15))
    right = y.groupby(y.index.normalize().map(label_of)).sum()
    assert as_counts(y, freq=freq, repeats="sum").to_dict() == right.to_dict()


def test_events_go_to_their_opening_hour_and_closed_times_are_reported():
    events = ["2021-01-08 09:20", "2021-01-08 16:59", "2021-01-09 11:00", "2021-01-11 10:00"]
    with pytest.warns(DataWarning, match=r"1 closed time.*2021-01-09 11:00"):
        y = as_counts(events, freq="bh")
    assert y[y > 0].to_dict() == dict(
        zip(
            pd.to_datetime(
                [f"2021-01-{day_and_hour}:00" for day_and_hour in ("08 09", "08 16", "11 10")]
            ),
            [1, 2, 1],
            strict=True,
        )
    )


@pytest.mark.parametrize("freq", ["ME", "MS"])
@pytest.mark.parametrize("name", ["last business days", "months", "month ends"])
def test_one_row_a_month_is_never_blanked(name, freq):
    y = counts(CALENDARS[name][:48])
    assert as_counts(y, freq=freq, absent="missing", repeats="sum").tolist() == y.tolist()


def test_closed_days_do_not_blank_their_weeks():
    y = counts(CALENDARS["six days"][:120])
    assert as_counts(y, freq="W", absent="missing", repeats="sum").equals(y.resample("W").sum())


OPEN = pd.DataFrame(
    {"hours": 8.0 * (np.arange(154) % 7 < 6)}, pd.date_range("2023-01-02", periods=154)
)
SOLD = pd.Series(
    INGARCH(fixed={"intercept": 2, "obs_1": 0.4, "mean_1": 0.3}).simulate(154, random_state=0)[0],
    OPEN.index,
)
SOLD = SOLD.where(OPEN["hours"] > 0, 0)


@pytest.mark.parametrize(
    "estimator",
    [
        INGARCH(exposure="hours"),
        INGARCH(1, 0, link="log", family="nbinom", exposure="hours"),
        INGARCH(zero_inflation=ConstantZeros(hurdle=True), exposure="hours"),
        INAR(exposure="hours"),
        AutoINGARCH(exposure="hours"),
    ],
    ids=lambda estimator: "".join(repr(estimator).split()),
)
def test_no_exposure_is_a_certain_zero(estimator):
    closed = (OPEN["hours"] == 0).to_numpy()
    model = estimator.fit(OPEN[:140], SOLD[:140])
    assert model.score() * 120 == pytest.approx(model.one_step().logpmf(SOLD[:140]).sum())
    forecast = model.forecast(14, OPEN)
    rolled = model.rolling_forecast(OPEN[138:], SOLD[138:], horizon=3)
    for predictive in (forecast, model.one_step(OPEN[140:], SOLD[140:]), rolled):
        assert ((predictive.mean() == 0) == closed[140:]).all()
        assert_allclose(predictive.pmf(0)[closed[140:]], 1.0, rtol=1e-12)
        assert (predictive.interval(0.99)["upper"][closed[140:]] == 0).all()
    assert not forecast.paths[:, closed[140:]].any()
    assert forecast.total().mean().iloc[0] == pytest.approx(
        forecast.paths.sum(axis=1).mean(), rel=0.03
    )
    assert not model.simulate(154, OPEN, 3)[:, closed].any()
    assert np.isnan(model.residuals("pearson")[closed[:140]]).all()
    assert skcount.metrics.dawid_sebastiani_score(SOLD[140:], forecast) > 0
    with pytest.raises(
        ValueError, match="above zero where the exposure 'hours' is 0: 1 at row 2023-05-28"
    ):
        model.update(OPEN[140:], SOLD[140:] + 1)


def test_a_closed_row_tells_the_model_nothing():
    closed = INGARCH(family="nbinom", exposure="hours").fit(OPEN, SOLD)
    blank = INGARCH(family="nbinom").fit(y=SOLD.where(OPEN["hours"] > 0))
    assert closed.n_obs_ == blank.n_obs_ == 132
    assert_allclose(closed.params_[1:], blank.params_[1:], atol=0.02)
    static = INGARCH(0, 0, exposure="hours").fit(OPEN, SOLD)
    assert static.loglik_ == pytest.approx(
        INGARCH(0, 0).fit(y=SOLD[OPEN["hours"] > 0].to_numpy()).loglik_
    )


def test_a_long_panel_keeps_its_holidays():
    table = pd.DataFrame(
        {"unique_id": np.repeat(["a", "b"], 200), "ds": [*WORKDAYS[:200]] * 2, "y": 2}
    )
    for options, h in (({"freq": WORKDAYS.freq}, 80), ({"absent": "closed"}, 5)):
        panel = Panel(INGARCH(0, 0)).fit(y=as_counts(table, **options))
        assert list(panel.forecast(h).mean()["b"].index) == list(WORKDAYS[200 : 200 + h])


def test_a_weekday_that_is_always_closed_is_no_holiday():
    days = CALENDARS["six days"][:46]
    with pytest.warns(DataWarning, match="1 absent day.* as holidays"):
        y = as_counts(days.delete(20) + pd.Timedelta(hours=11), freq="D", absent="closed")
    assert list(INGARCH(0, 0).fit(y=y).forecast(9).index) == list(CALENDARS["six days"][46:55])
    weeks = as_counts(counts(days.delete(20)), freq="W", repeats="sum", absent="missing")
    assert weeks.isna().sum() == 1


def test_days_that_are_stamped_with_a_time_go_to_their_dates():
    days = CALENDARS["days"][:30]
    assert list(as_counts(counts(days + pd.Timedelta(hours=9)), freq="D").index) == list(days)


@pytest.mark.parametrize("freq", ["REQ-N-DEC-SAT-4", "REQ-L-AUG-SUN-4", "REQ-N-JAN-SAT-1"])
def test_fiscal_quarters_are_found_without_a_freq(freq):
    index = pd.DatetimeIndex(list(pd.date_range("1990-01-04", periods=128, freq=freq)))
    y = counts(index[:120])
    assert INGARCH(0, 0).fit(y=y).forecast(8).index.equals(index[120:])
    assert as_counts(y.drop(index[5]), absent="zero").index.equals(y.index)
