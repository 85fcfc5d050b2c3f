"""What the automatic model finds in the calendar by itself, on counts whose means are known."""

import holidays
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skcount import AutoINGARCH, ComponentINGARCH, Panel

DAYS = pd.date_range("2013-01-01", "2024-12-31")


def draw(mean):
    return pd.Series(np.random.default_rng(0).poisson(mean), mean.index)


def worked(code, weekmask="1111100"):
    dates = list(holidays.country_holidays(code, years=range(2013, 2025))) if code else []
    days = DAYS.to_numpy().astype("datetime64[D]")
    return pd.Series(np.is_busday(days, weekmask, dates), DAYS)


@pytest.mark.parametrize(
    ("by_day", "code"),
    [
        (worked(None), None),
        (worked(None, "1111110"), None),
        (worked("DE"), "DE"),
        (worked("SA", "1111001"), "SA"),
    ],
    ids=["weekdays", "Saturdays too", "holidays", "another weekend"],
)
def test_a_month_follows_its_working_days(by_day, code):
    mean = 2000.0 * by_day["2014":].resample("MS").sum()
    means = AutoINGARCH(holidays=code).fit(y=draw(mean)[:-12]).forecast(12).mean()
    assert np.abs(means / mean[-12:] - 1).mean() < 0.008


@pytest.mark.parametrize("labels", ["ME", "BME", "QS", "QE", "M", "Q"])
def test_any_label_stands_for_its_month_or_quarter(labels):
    mean = 5000.0 * worked(None).resample("QS" if "Q" in labels else "MS").sum()
    make = pd.period_range if labels in ("M", "Q") else pd.date_range
    mean.index = make("2013-01-01", periods=len(mean), freq=labels)
    means = Panel(AutoINGARCH()).fit(y=draw(mean)[:-8].to_frame()).forecast(8).mean()
    assert_allclose(means, mean[-8:], rtol=0.008)


def test_a_leap_year_has_a_longer_february():
    season = np.random.default_rng(1).uniform(2000, 4000, 12)
    mean = pd.Series(season[DAYS.month - 1], DAYS).resample("MS").sum()
    means = AutoINGARCH().fit(y=draw(mean)[:"2022"]).forecast(14).mean()
    assert means["2024-02-01"] / means["2023-02-01"] == pytest.approx(29 / 28, abs=0.007)


def test_easter_needs_no_name_in_weekly_counts():
    mean = 100.0 * worked("GB").resample("W").sum()[1:]
    means = AutoINGARCH().fit(y=draw(mean)[:"2024-03-17"]).forecast(5).mean()
    assert_allclose(means, mean[means.index], rtol=0.08)


def test_counts_that_ignore_the_calendar_seldom_get_its_terms():
    months, rng = pd.date_range("2015", periods=96, freq="MS"), np.random.default_rng(0)
    season = 200 * np.exp(rng.normal(0, 0.3, 12))[months.month - 1]
    model = ComponentINGARCH(calendar=True)
    fits = (model.fit(y=pd.Series(rng.poisson(season), months)) for _ in range(40))
    assert sum("profile_calendar" in fit.params_ for fit in fits) <= 4


def test_a_named_model_has_them_only_if_asked():
    y = draw(500.0 * worked(None).resample("MS").sum())
    assert "profile_calendar" not in ComponentINGARCH().fit(y=y).params_
    best = AutoINGARCH().fit(y=y).best_estimator_
    assert best.params_["profile_calendar"] == 1.0
    held = clone(best).set_params(calendar=False, fixed=best.params_.to_dict()).fit(y=y)
    assert_allclose(held.forecast(1).mean(), best.forecast(1).mean(), rtol=1e-3)


CLOSURES = pd.DatetimeIndex(sorted(holidays.US(years=range(2021, 2025))))
OPEN_DAY = pd.offsets.CustomBusinessDay(holidays=CLOSURES)
BUSINESS_DAYS = pd.bdate_range("2021-01-04", "2024-05-31")
#: Half as many again call on the day after a closure, such as 28 May 2024.
CALLS = pd.Series(300.0, BUSINESS_DAYS).mask(
    BUSINESS_DAYS.isin([day + OPEN_DAY for day in CLOSURES if day.day_of_week < 5]), 450.0
)


@pytest.mark.parametrize("shown_by", ["the index", "blanks", "the exposure"])
def test_the_day_after_a_closure_catches_up(shown_by):
    is_closed, y, X = BUSINESS_DAYS.isin(CLOSURES), draw(CALLS), None
    if shown_by == "the index":
        y = y[~is_closed].asfreq(OPEN_DAY)
    elif shown_by == "blanks":
        y = y.mask(is_closed)
    else:
        y, X = y.mask(is_closed, 0), pd.DataFrame({"open": ~is_closed}, BUSINESS_DAYS, dtype=float)
    model = AutoINGARCH(exposure=None if X is None else "open").fit(X, y[:"2024-05-24"])
    if shown_by == "blanks":  # Nothing tells of the closure until it has come.
        assert_allclose(model.forecast(3).mean(), 300, rtol=0.05)
        model.update(y=y["2024-05-27":"2024-05-27"])
    means = model.forecast(3, X).mean()
    assert_allclose(means["2024-05-28":"2024-05-29"], [450, 300], rtol=0.05)
    assert model.one_step(X, y["2024-05-27":]).mean()["2024-05-28"] == pytest.approx(450, rel=0.05)


def test_a_months_first_working_day_is_not_its_first_day():
    is_first = BUSINESS_DAYS.to_series().dt.month.diff() != 0
    mean = pd.Series(np.where(is_first, 500.0, 300.0), BUSINESS_DAYS)["2023":]
    means = AutoINGARCH().fit(y=draw(mean)[:"2023-09-27"]).forecast(27).mean()
    assert_allclose(means, mean[means.index], rtol=0.06)


@pytest.mark.parametrize(
    ("last_week", "outbreak"),
    [
        ("2024-03-17", {"2023-04-09": 60}),
        ("2024-12-29", {"2024-12-15": 30, "2024-12-22": 70, "2024-12-29": 160}),
    ],
    ids=["one Easter", "growth up to Christmas"],
)
def test_an_outbreak_is_no_holidays_effect(last_week, outbreak):
    mean = pd.Series(10.0, pd.date_range("2023-01-01", last_week, freq="W"))
    mean[pd.to_datetime(list(outbreak))] = list(outbreak.values())
    assert "profile_calendar" not in ComponentINGARCH(calendar=True).fit(y=draw(mean)).params_
