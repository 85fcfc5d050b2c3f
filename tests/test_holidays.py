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


@pytest.mark.xfail(
    strict=True, reason="Two days after holidays, of 420, take up to 10.6% of noise for effects."
)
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
        (AutoINGARCH(holidays="US"), range(len(DAYS)), "needs dates"),
        (AutoINGARCH(holidays="US", components=False), DAYS, "Only component models"),
    ],
)
def test_faults_are_named(model, index, message):
    with pytest.raises(ValueError, match=message):
        model.fit(y=draw(MEAN)["shop 0"].set_axis(index)[:50])
