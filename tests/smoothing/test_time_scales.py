"""Calendar time, tracking signals and drifting seasons: each on a story, and again without it."""

import holidays
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from skcount import AutoINGARCH, ComponentINGARCH, Panel, as_counts
from skcount._data.axis import Axis
from skcount._data.seasons import pauses_after, short_rows
from skcount._smoothing import priors
from skcount.kernels.smoothing import OFF


def counts(means, index, seed=0):
    table = pd.Series if np.ndim(means) == 1 else pd.DataFrame
    return table(np.random.default_rng(seed).poisson(means), index).astype(float)


def wobble(n, keep, size, seed=0):
    return np.exp(lfilter([1], [1, -keep], np.random.default_rng(seed).normal(0, size, n)))


def opening_hours(weeks):
    hours = pd.date_range("2024-01-01", periods=168 * weeks, freq="h")
    return hours[(hours.day_of_week < 5) & (hours.hour >= 9) & (hours.hour < 17)]


def axis_of(index) -> Axis:
    return ComponentINGARCH().fit(y=counts(np.full(index.size, 3), index))._data.record.axis


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.date_range("2024", periods=30, freq="D"), None),
        (pd.date_range("2024", periods=30, freq="B"), None),
        (pd.RangeIndex(30), None),
        (pd.date_range("2024", periods=30, freq="15min"), (1 / 96, 96, 96 * 365.25)),
        (pd.period_range("2024", periods=30, freq="h"), (1 / 24, 24, 24 * 365.25)),
        (opening_hours(3), (1 / 24, 8, 40 * 365.25 / 7)),
        (pd.date_range("2024", periods=30, freq="bh"), (1 / 24, 8, 40 * 365.25 / 7)),
    ],
    ids=["days", "business days", "undated", "quarters", "periods", "open", "business hours"],
)
def test_the_length_of_short_rows(index, expected):
    assert short_rows(axis_of(index)) == (expected and pytest.approx(expected, rel=1e-3))


def test_nights_and_weekends_are_pauses():
    pauses = pauses_after(axis_of(opening_hours(3)), 0, 40).reshape(5, 8)
    assert not pauses[:, :-1].any()
    assert pauses[:, -1].tolist() == [16, 16, 16, 16, 64]


@pytest.mark.parametrize("freq", ["h", "20min"])
def test_a_level_of_ten_weeks_is_kept_at_any_step(freq):
    times = pd.date_range("2023-01-02", "2023-10-29 23:59", freq=freq)
    days = (times - times[0]).days.to_numpy()
    y = counts(np.where(days > 230, 13, 10) * wobble(301, 0, 0.1)[days], times)
    per_week = np.count_nonzero(days < 7)

    def third_week(calendar):
        model = ComponentINGARCH(calendar=calendar, changes=False).fit(y=y)
        return model.forecast(3 * per_week, n_paths=200).mean().iloc[-per_week:].mean()

    by_days = ComponentINGARCH().fit(y=y.resample("D").sum()).forecast(21).mean().iloc[-7:].sum()
    assert third_week(True) == pytest.approx(by_days / per_week, rel=0.04)
    assert third_week(False) < third_week(True) - 0.5


def test_a_weekend_lies_between_friday_and_monday():
    times = opening_hours(12)
    means = 500 * wobble(times.size, 0.8, 0.05)
    means[-2:] = 150

    def monday(calendar):
        model = ComponentINGARCH(calendar=calendar, changes=False).fit(y=counts(means, times))
        return model.forecast(1).mean().iloc[0]

    assert monday(True) == pytest.approx(500, rel=0.1)
    assert monday(False) < 350


def test_updates_across_a_weekend_equal_a_filter():
    times = opening_hours(6)
    y = counts(50 * wobble(times.size, 0.8, 0.1), times)
    model = ComponentINGARCH(calendar=True, adaptive=True).fit(y=y[:156])
    whole = model.one_step(y=y[156:170]).mean()
    for time in whole.index:
        assert model.forecast(1).mean().iloc[0] == pytest.approx(whole[time], rel=1e-9)
        model.update(y=y[[time]])


def test_short_rows_have_a_month_and_a_year():
    times = pd.date_range("2021-01-01", "2024-06-20", freq="4h")
    truth = pd.Series(np.where(times.month == 7, 15, 10) * np.where(times.day == 5, 2, 1), times)
    y = counts(truth, times)

    def july(calendar):
        means = ComponentINGARCH(calendar=calendar).fit(y=y).forecast(240, n_paths=100).mean()
        return [means["2024-07-05"].mean(), means["2024-07-12":"2024-07-20"].mean()]

    assert july(True) == pytest.approx([30, 15], rel=0.1)
    assert july(False) == pytest.approx([10, 10], rel=0.1)


@pytest.mark.parametrize(("changes", "expected"), [("auto", False), (True, True)])
def test_short_rows_have_change_points_only_on_request(changes, expected):
    y = counts(np.full(200, 5), pd.date_range("2024", periods=200, freq="h"))
    model = ComponentINGARCH(calendar=True, changes=changes).fit(y=y)
    assert ("change points" in str(model.summary())) == expected


@pytest.mark.parametrize(("freq", "year"), [("MS", 12), ("QS", 4), ("W", 52.18), ("D", 365.25)])
def test_a_season_that_has_deepened_is_followed(freq, year):
    years = np.arange(round(13 * year)) / year
    truth = 1000 * (1 + 0.03 * years * np.cos(2 * np.pi * years))
    dates, h = pd.date_range("2008-01-01", periods=years.size, freq=freq), round(year)
    y = counts(truth[:-h, None] * wobble((years.size - h, 8), 0, 0.05), dates[:-h])

    def miss(calendar):
        forecast = Panel(ComponentINGARCH(calendar=calendar)).fit(y=y).forecast(h, n_paths=100)
        return np.std(np.log(forecast.mean().unstack(0).mean(axis=1) / truth[-h:]))

    assert miss(True) < 0.7 * miss(False)


def test_epidemics_that_come_early_or_late_are_no_drift():
    weeks = np.arange(52 * 10)
    dates, drifts = pd.date_range("2010-01-03", periods=weeks.size, freq="W"), []
    for seed in range(5):
        peaks = np.random.default_rng(seed).normal(26, 3, 10).repeat(52)
        y = counts(5 + 100 * np.exp(-0.5 * ((weeks % 52 - peaks) / 4) ** 2), dates, seed)
        model = ComponentINGARCH(calendar=True).fit(y=y)
        assert model.params_["drift_52.18"] == 1
        drifts.append(model._fit.members[0].fits.seasonal_indices.level[0, -52:].std())
    assert np.median(drifts) < 0.03


def test_an_unobserved_season_lies_between_its_neighbours():
    weeks = pd.date_range("2018-04-01", "2022-09-30", freq="W")
    means = 1 + 30 * np.exp(-0.5 * ((weeks.day_of_year.to_numpy() - 185) / 25) ** 2)
    y = counts(means[:, None] * np.ones(8), weeks)
    y[(weeks.month < 4) | (weeks.month > 9)] = np.nan

    def january(calendar):
        means = Panel(ComponentINGARCH(calendar=calendar)).fit(y=y).forecast(20).mean()
        return means.unstack(0).loc["2023-01"].mean().mean()

    assert january(True) == pytest.approx(1, abs=0.5)
    assert january(False) > 3


def test_tracking_tells_a_new_level_from_a_spike():
    days = np.arange(500)
    means = 300 * wobble(500, 0.7, 0.15, seed=1)
    for start in (60, 150, 200, 290, 380):
        means[start:] *= 1 + 5 * 0.5 ** days[: 500 - start]

    def in_four_weeks(rows_at_new_level, **fixed):
        y = counts(means * np.where(days >= 500 - rows_at_new_level, 10, 1), days)
        model = ComponentINGARCH(adaptive=True, changes=False, fixed=fixed).fit(y=y)
        return model.forecast(28).ppf(0.5).iloc[-1]

    assert in_four_weeks(35) > max(2100, 1.2 * in_four_weeks(35, tracking=OFF))
    assert in_four_weeks(2) < 600


def test_a_past_spike_hardly_lifts_the_level(monkeypatch):
    y = counts(20 * wobble(120, 0, 0.1), pd.RangeIndex(120))
    y.iloc[-15] = 500

    def level():
        model = ComponentINGARCH(adaptive=True, changes=False).fit(y=y)
        return model.forecast(12).mean().mean()

    trimmed = level()
    monkeypatch.setattr(priors, "_SPIKE_LIMIT", 0.0)
    assert abs(trimmed - 20) < 0.6 * abs(level() - 20)


@pytest.mark.parametrize("last", [0, 100])
def test_one_odd_row_is_no_new_level(last):
    y = counts(np.full(366, 20), pd.date_range("2024", periods=366))
    y.iloc[-1] = last

    def next_median(adaptive):
        model = ComponentINGARCH(adaptive=adaptive).fit(y=y[:-1]).update(y=y[-1:])
        return model.forecast(1).ppf(0.5).iloc[0]

    assert next_median(True) == pytest.approx(20, abs=3)
    assert next_median(False) != pytest.approx(20, abs=10)


def test_an_item_that_died_has_no_outliers_of_its_old_size():
    means = np.geomspace(100, 50_000, 12) * wobble((192, 12), 0, 0.05)
    y = counts(means, pd.date_range("2005", periods=192, freq="MS"))
    y.iloc[110:, -1] = np.r_[np.geomspace(20_000, 1, 12).round(), np.zeros(70)]

    def next_year(adaptive):
        return Panel(ComponentINGARCH(adaptive=adaptive)).fit(y=y).forecast(12).total().mean()

    assert next_year(True).iloc[-1] < 10 < next_year(False).iloc[-1]


def test_fading_lapses_in_an_adaptive_forecast():
    y = counts(np.full(60, 20), pd.RangeIndex(60))

    def in_a_year(adaptive):
        model = ComponentINGARCH(adaptive=adaptive, changes=False, fixed={"fade": -0.003})
        return model.fit(y=y).forecast(365, n_paths=200).mean().iloc[-1]

    assert in_a_year(True) > 16 > 10 > in_a_year(False)


def test_a_compact_model_holds_parameters_that_fixed_may_still_set():
    y = counts(20 * wobble(200, 0.9, 0.2), pd.RangeIndex(200))
    whole, compact = (ComponentINGARCH(compact=flag).fit(y=y).params_ for flag in (False, True))
    assert whole.index.equals(compact.index)
    assert compact["trend_fast"] == 0 != whole["trend_fast"]
    moved = ComponentINGARCH(compact=True, fixed={"trend_fast": 0.1}).fit(y=y)
    assert moved.params_["trend_fast"] == 0.1


@pytest.mark.parametrize(
    "index",
    [opening_hours(10), pd.date_range("2010", periods=120, freq="MS")],
    ids=["opening hours", "drift"],
)
def test_the_best_estimator_can_be_built_again(index):
    y = counts(50 * wobble(index.size, 0.9, 0.1), index)
    best = AutoINGARCH(holidays="US").fit(y=y).best_estimator_
    for fixed in (None, best.params_.to_dict()):
        again = ComponentINGARCH(**best.get_params(deep=False) | {"fixed": fixed}).fit(y=y)
        assert again.params_.index.equals(best.params_.index)
        assert again.forecast(1).mean().iloc[0] == pytest.approx(
            best.forecast(1).mean().iloc[0], rel=0.03
        )


def test_an_adaptive_models_parameters_can_be_held_without_its_switches():
    y = counts(50 * wobble(120, 0.9, 0.1), pd.date_range("2010", periods=120, freq="MS"))
    model = ComponentINGARCH(calendar=True, adaptive=True).fit(y=y)
    held = ComponentINGARCH(fixed=model.params_.to_dict()).fit(y=y)
    assert {"tracking", "drift_12"} <= set(model.params_.index)
    pd.testing.assert_series_equal(held.params_, model.params_)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The times are in several time zones")
def test_a_search_that_goes_astray_does_not_swap_day_and_night():
    # In UTC, summer time moves these shops' opening hours, so some hours are closed half the year.
    shops = {
        "London": ("Europe/London", "GB-ENG", 9, 19, 30),
        "Leeds": ("Europe/London", "GB-ENG", 9, 18, 12),
        "Boston": ("America/New_York", "US", 10, 21, 25),
        "Albany": ("America/New_York", "US", 10, 20, 8),
    }
    rng, visits = np.random.default_rng(1), {}
    for shop, (zone, code, opens, closes, level) in shops.items():
        days_off = holidays.country_holidays(code[:2], subdiv=code[3:] or None)
        hours = pd.date_range("2023-12-01", "2025-05-28 23:00", freq="h")
        hours = hours[(hours.hour >= opens) & (hours.hour < closes)]
        day = pd.factorize(hours.date)[0]
        means = level * (0.5 + np.exp(-(((hours.hour.to_numpy() - 13) / 2.5) ** 2)))
        means *= np.where(hours.day_of_week == 5, 1.5, 1)
        means *= np.where([date in days_off for date in hours.date], 0.4, 1)
        times = hours.repeat(rng.poisson(means * rng.gamma(100, 0.01, day.max() + 1)[day]))
        times += pd.to_timedelta(rng.integers(0, 3600, len(times)), unit="s")
        visits[shop] = pd.DataFrame({"shop": shop, "time": times.tz_localize(zone)})
    y = as_counts(pd.concat(visits.values()), series="shop", time="time", freq="h").unstack(0)

    calendars = {shop: row[1] for shop, row in shops.items()}
    forecast = Panel(AutoINGARCH(holidays=calendars)).fit(y=y[:"2025-03-09"]).forecast(168)
    means = forecast.mean().unstack(0)
    assert (means.corrwith(y.loc[means.index]) > 0.8).all()
