"""Named holidays, on simulated counts whose true effects are known."""

import holidays
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skcount
from skcount import AutoINGARCH, ComponentINGARCH, CoupledINGARCH, Panel

DAYS = pd.date_range("2019-01-07", "2024-06-30")
CALENDAR = holidays.country_holidays("DE", subdiv="BY", years=range(2018, 2025), language="en_US")
NAMES = pd.Series(CALENDAR).rename(pd.Timestamp).sort_index().reindex(DAYS)
#: Holidays halve the sales, and their eves lift them. Good Friday closes, and Ascension doubles.
FACTORS = (
    pd.Series(np.where(NAMES.shift(-1).notna(), 1.5, 1.0), DAYS)
    .mask(NAMES.notna(), 0.5)
    .mask(NAMES == "Good Friday", 0.0)
    .mask(NAMES == "Ascension Day", 2.0)
)
MEAN = 60 * FACTORS * np.where(DAYS.day_of_week == 5, 1.4, 1.0)


def draw(mean, n_series=6):
    counts = np.random.default_rng(0).poisson(mean.to_numpy()[:, None] * np.ones(n_series))
    return pd.DataFrame(counts, mean.index).add_prefix("shop ")


def by_time(forecast):
    return forecast.mean().groupby(level=-1).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "columns", "within"),
    [
        (AutoINGARCH(holidays="DE-BY"), "shop 0", 18),
        (Panel(AutoINGARCH(holidays="DE-BY")), slice(None), 12),
        (CoupledINGARCH(holidays="DE-BY"), slice(None), 18),
    ],
    ids=["alone", "panel", "coupled"],
)
def test_holidays_that_move_have_their_own_effects_and_so_have_their_eves(model, columns, within):
    means = by_time(model.fit(y=draw(MEAN).loc[:"2024-03-20", columns]).forecast(55, n_paths=200))
    assert means["2024-03-29"] < 6
    assert_allclose(means, MEAN[means.index], atol=within)


def test_a_holiday_that_was_never_seen_is_like_the_others():
    names = pd.concat([NAMES.dropna(), pd.Series({pd.Timestamp("2020-02-19"): "Coronation"})])
    means = ComponentINGARCH(holidays=names).fit(y=draw(MEAN)["shop 0"][:"2020-02-10"]).forecast(12)
    eve, day = means.mean()["2020-02-18":"2020-02-19"]
    assert 70 < eve < 100
    assert 20 < day < 48


@pytest.mark.parametrize("labels", ["W-SUN", "week starts", "periods"])
def test_weekly_rows_follow_easter(labels):
    easter = NAMES == "Good Friday"
    weekly = (100 + 150 * easter.resample("W-SUN").sum()).astype(float)
    if labels == "week starts":
        weekly.index -= pd.Timedelta(days=6)
    if labels == "periods":
        weekly = weekly.to_period()
    means = by_time(Panel(AutoINGARCH(holidays="DE-BY")).fit(y=draw(weekly)[:-18]).forecast(12))
    assert means.max() > 200
    assert_allclose(means, weekly[means.index], rtol=0.15)


def test_holidays_that_do_nothing_cost_next_to_nothing():
    y = draw(MEAN * 0 + 20)[:"2021-03-20"]
    assert_allclose(Panel(AutoINGARCH(holidays="DE-BY")).fit(y=y).forecast(70).mean(), 20, rtol=0.1)


@pytest.mark.parametrize(
    "given",
    [holidays.Germany(subdiv="BY", language="en_US"), pd.Series(CALENDAR), dict(CALENDAR)],
    ids=type,
)
def test_each_form_gives_the_same_forecast_and_is_saved(given, tmp_path):
    y = draw(MEAN)["shop 0"][:"2020-03-30"]
    expected = ComponentINGARCH(holidays="DE-BY").fit(y=y).forecast(20).mean()
    skcount.save(ComponentINGARCH(holidays=given).fit(y=y), tmp_path / "model.json")
    model = skcount.load(tmp_path / "model.json")
    assert_allclose(model.forecast(20).mean(), expected)
    assert_allclose(model.fit(y=y).forecast(20).mean(), expected)


def test_a_list_that_has_run_out_is_told_of():
    model = ComponentINGARCH(holidays=NAMES[:"2019"]).fit(y=draw(MEAN)["shop 0"][:"2019-12-20"])
    with pytest.warns(skcount.DataWarning, match="holidays end on 2019-12-26"):
        model.forecast(20)


@pytest.mark.parametrize(
    ("model", "index", "message"),
    [
        (AutoINGARCH(holidays="Narnia"), DAYS, "such as 'US'"),
        (AutoINGARCH(holidays="DE-ZZ"), DAYS, "such as 'US'"),
        (AutoINGARCH(holidays=list(DAYS[:3])), DAYS, "Series of names"),
        (AutoINGARCH(holidays=NAMES.notna()), DAYS, "no names"),
        (AutoINGARCH(holidays=NAMES[:0]), DAYS, "lists no date"),
        (AutoINGARCH(holidays=["US", "XX"]), DAYS, "the code 'XX'"),
        (AutoINGARCH(holidays={"2022-13-45": "fair"}), DAYS, "cannot be read"),
        (AutoINGARCH(holidays=[{"shop 0": "US"}]), DAYS, "a list for each series"),
        (AutoINGARCH(holidays={"shop 1": "US"}), DAYS, "no calendar for the series 'shop 0'"),
        (AutoINGARCH(holidays="US"), DAYS + pd.DateOffset(years=112), "US has none"),
        (AutoINGARCH(holidays="US"), range(len(DAYS)), "needs dates"),
        (AutoINGARCH(holidays="US", components=False), DAYS, "Only component models"),
    ],
)
def test_faults_are_named(model, index, message):
    with pytest.raises(ValueError, match=message):
        model.fit(y=draw(MEAN)["shop 0"].set_axis(index)[:50])


def test_a_list_that_starts_late_is_told_of_until_it_says_that_it_is_whole(recwarn):
    y, late = draw(MEAN)["shop 0"][:"2022"], NAMES["2021":].dropna()
    with pytest.warns(skcount.DataWarning, match="no holidays for 2019 to 2020"):
        ComponentINGARCH(holidays=late).fit(y=y)
    ComponentINGARCH(holidays=pd.concat([pd.Series([None], y.index[:1]), late])).fit(y=y)
    assert not recwarn


def test_the_years_that_the_package_lacks_are_named(recwarn):
    y = draw(MEAN)["shop 0"][:1000]
    with pytest.warns(skcount.DataWarning, match="IN has no holidays for 1999 to 2000"):
        ComponentINGARCH(holidays="IN").fit(y=y.set_axis(pd.date_range("1999", periods=1000)))
    model = ComponentINGARCH(holidays="IN").fit(
        y=y.set_axis(pd.date_range(end="2035-12-20", periods=1000))
    )
    model.forecast(5)
    assert not recwarn
    with pytest.warns(skcount.DataWarning, match="IN has none for 2036"):
        model.forecast(20)


@pytest.mark.parametrize("as_list", [True, False], ids=["two lists", "one list"])
def test_events_on_one_date_multiply(as_list, tmp_path):
    last = DAYS[-1:]
    sales, fairs = DAYS[:-9:41].union(last), DAYS[7:-9:53].union(last)
    mean = 100 * np.where(DAYS.isin(sales), 2, 1) * np.where(DAYS.isin(fairs), 3, 1)
    lists = [pd.Series("sale", sales), pd.Series("fair", fairs)]
    skcount.save(ComponentINGARCH(holidays=lists if as_list else pd.concat(lists)), tmp_path / "m")
    model = skcount.load(tmp_path / "m").fit(y=draw(pd.Series(mean, DAYS))["shop 0"][:-1])
    assert model.forecast(1).mean().item() == pytest.approx(600, rel=0.08)


def test_two_days_off_on_one_date_are_one():
    """The two countries share most of their holidays."""
    is_off = NAMES.notna() | DAYS.isin(pd.DatetimeIndex(holidays.AT(years=range(2019, 2025))))
    mean = pd.Series(np.where(is_off, 30, 100), DAYS)
    model = ComponentINGARCH(holidays=["DE-BY", "AT"]).fit(y=draw(mean)["shop 0"][:"2019-09"])
    means = model.forecast(95, n_paths=100).mean()
    assert_allclose(means, mean[means.index], rtol=0.2)


@pytest.mark.parametrize("passes_on", [True, False])
def test_a_day_in_lieu_takes_after_its_holiday_as_far_as_others_have(passes_on):
    """Independence Day is observed on 3 July 2026, and never in the training rows."""
    days = pd.date_range("2021-08-01", "2026-07-05")
    names = pd.Series(holidays.US(years=range(2021, 2027), language="en_US")).rename(pd.Timestamp)
    if passes_on:
        names = names.str.removesuffix(" (observed)")
    factors = {
        "Independence Day": 3,
        "Christmas Day": 0.2,
        "Veterans Day": 2,
        "New Year's Day": 0.4,
    }
    mean = 100 * names.map(factors).reindex(days).fillna(1.0)
    means = ComponentINGARCH(holidays="US").fit(y=draw(mean)["shop 0"][:-5]).forecast(5).mean()
    assert_allclose(means, mean[-5:], rtol=0.2)


@pytest.mark.parametrize("is_like_a_weekend", [True, False])
def test_a_holidays_hours_are_a_weekends_only_if_the_counts_say_so(is_like_a_weekend):
    hours = pd.date_range("2023-08-01", "2024-01-15 23:00", freq="h")
    is_holiday = hours.normalize().isin(pd.DatetimeIndex(holidays.US(years=[2023, 2024])))
    rush = 200 * (np.exp(-((hours.hour - 8) ** 2) / 2) + np.exp(-((hours.hour - 17) ** 2) / 2))
    leisure = 80 * np.exp(-((hours.hour - 13) ** 2) / 18)
    is_off = (hours.day_of_week > 4) | (is_holiday & is_like_a_weekend)
    mean = pd.Series(10 + np.where(is_off, leisure, rush), hours)
    means = ComponentINGARCH(holidays="US").fit(y=draw(mean)["shop 0"][:-24]).forecast(24).mean()
    assert_allclose(means, mean[-24:], rtol=0.15, atol=3)


def test_a_monthly_season_keeps_what_does_not_move():
    """The Chinese New Year takes a third off its month, and February is weak in any year."""
    months = pd.date_range("2013-01-01", "2025-12-01", freq="MS")
    names = pd.Series(holidays.CN(years=range(2013, 2026), language="en_US")).rename(pd.Timestamp)
    days = names.str.fullmatch(r"Chinese New Year \(Spring Festival\)").resample("MS").sum()
    mean = 2000 * np.where(months.month == 2, 0.5, 1.0) * 0.88 ** days.reindex(months, fill_value=0)
    means = AutoINGARCH(holidays="CN").fit(y=draw(mean)["shop 0"][:"2022"]).forecast(24).mean()
    assert_allclose(means, mean["2023":"2024"], rtol=0.08)


SHOP_CALENDARS = {"shop 0": "US", "shop 1": ["DE-BY"], "shop 2": None, "shop 3": "FR"}


def closed_on_their_own_holidays():
    days, years = DAYS[DAYS >= "2021"], range(2021, 2025)
    calendars = [holidays.US(years=years), CALENDAR, {}, holidays.FR(years=years)]
    means = [np.where(days.isin(pd.DatetimeIndex(list(dates))), 10, 100) for dates in calendars]
    means = pd.DataFrame(dict(zip(SHOP_CALENDARS, means, strict=True)), days)
    return means, means.apply(np.random.default_rng(0).poisson)


@pytest.mark.parametrize("share", ["auto", False])
def test_each_series_has_its_own_calendar(share, tmp_path):
    means, y = closed_on_their_own_holidays()
    panel = Panel(AutoINGARCH(holidays=SHOP_CALENDARS), share=share).fit(y=y.iloc[:-70, :3])
    skcount.save(panel.update(y=y.iloc[:-70, 3:]), tmp_path / "panel.json")
    panel = skcount.load(tmp_path / "panel.json")
    assert set(panel.status_) == {"ok"}
    assert panel.estimators_["shop 1"].holidays == ["DE-BY"]
    assert_allclose(panel.forecast(70, n_paths=100).mean(), means[-70:].unstack(), atol=9)


def test_a_series_without_a_calendar_is_named():
    y = closed_on_their_own_holidays()[1][:100]
    panel = Panel(AutoINGARCH(holidays={"shop 0": "US", "shop 1": "AT"}))
    with pytest.raises(ValueError, match="no calendar for the series 'shop 2', 'shop 3'"):
        panel.fit(y=y)
    with pytest.raises(ValueError, match="no calendar for the series 'shop 2'"):
        panel.fit(y=y.iloc[:, :2]).update(y=y[["shop 2"]])
    with pytest.raises(ValueError, match="coupled series share"):
        CoupledINGARCH(holidays=SHOP_CALENDARS).fit(y=y)


def test_a_new_series_has_the_holiday_effects_of_its_kind():
    factors = {"bakery": 2.0, "office": 0.2}
    kinds = pd.DataFrame({"kind": [*factors] * 7})
    means = np.where(NAMES.notna().to_numpy()[:800, None], kinds["kind"].map(factors), 1.0) * 50
    y = pd.DataFrame(np.random.default_rng(0).poisson(means), DAYS[:800])
    panel = Panel(AutoINGARCH(holidays="DE-BY"), attributes=kinds).fit(y=y.iloc[:, :12])
    forecast = panel.update(y=y.iloc[-20:, 12:]).forecast(20, n_paths=100).mean()
    assert_allclose(forecast.xs("2021-04-02", level=-1).iloc[-2:], [100, 10], rtol=0.25)


def test_a_covariate_may_mark_the_same_closures():
    """Its effect is far out, where the likelihood is flat. That once freed every series' prior."""
    is_off = NAMES.notna().to_numpy()[:800, None]
    means = np.where(is_off, [0, 0, 0, *[40] * 9], 60)
    y = pd.DataFrame(np.random.default_rng(0).poisson(means), DAYS[:800])
    X = pd.DataFrame({"holiday": NAMES.notna()}, dtype=float)
    kinds = pd.DataFrame({"kind": ["a", "b"] * 6})
    panel = Panel(AutoINGARCH(holidays="DE-BY"), attributes=kinds).fit(X, y)
    assert panel.prior_.loc["x_holiday", "sd"] < 5
    assert_allclose(panel.forecast(1, X).mean(), 60, rtol=0.1)


@pytest.mark.parametrize("ordinary", [0.0, 0.05])
def test_counts_may_come_with_events_alone(ordinary):
    is_match = np.random.default_rng(1).random(len(DAYS)) < 0.08
    y = draw(pd.Series(np.where(is_match, 50, ordinary), DAYS))["shop 0"]
    model = ComponentINGARCH(holidays=pd.Series("match", DAYS[is_match])).fit(y=y[:-60])
    means = model.forecast(60).mean()
    assert means[~is_match[-60:]].max() < 1
    assert_allclose(means[is_match[-60:]], 50, rtol=0.25)
