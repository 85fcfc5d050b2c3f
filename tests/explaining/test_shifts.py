"""Sums over periods that start at an offset, against pandas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcount import INGARCH, Panel


def forecast_of(times, h=400):
    y = pd.Series(np.random.default_rng(0).poisson(5, len(times)), times)
    return INGARCH(0, 0, seasonality=24).fit(y=y).forecast(h, n_paths=20)


@pytest.mark.parametrize("end", ["2024-03-24 02:00", "2024-03-31 23:00", "2024-10-25 23:00"])
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_shifts_are_those_of_pandas(zone, end):
    forecast = forecast_of(pd.date_range(end=end, periods=99, freq="h", tz=zone))
    found = forecast.resample("8h", offset="7h")
    groups = pd.DataFrame(forecast.paths.T, forecast.index).resample("8h", offset="7h")
    expected = groups.sum()[groups.size() == 8]
    assert found.index.equals(expected.index)
    assert found.index[0].hour == 7
    assert np.array_equal(found.paths, expected.T)


@pytest.mark.parametrize("first", ["2024-03-20", "2024-10-16"])
@pytest.mark.parametrize(("freq", "hours"), [("D", 7), ("W", 7), ("D", 0)])
def test_days_and_weeks_start_by_the_wall_clock(freq, hours, first):
    forecast = forecast_of(pd.date_range(first, periods=99, freq="h", tz="Europe/Berlin"))
    found, means = forecast.resample(freq, f"{hours}h" if hours else None).mean(), forecast.mean()
    shifted = means.set_axis(means.index.tz_localize(None) - pd.Timedelta(hours=hours))
    assert set(found.index.hour) == {hours}
    assert_allclose(found, shifted.resample(freq).sum()[1:-1])


def test_periods_and_panels_take_an_offset():
    y = pd.DataFrame({"a": 2, "b": 3}, pd.period_range("2024-01-01", periods=48, freq="h"))
    found = Panel(INGARCH(0, 0)).fit(y=y).forecast(24).resample("8h", offset="7h")
    assert_allclose(found.mean(), [16, 16, 24, 24], rtol=1e-6)
    assert list(found.aggregate().index.hour) == [7, 15]


@pytest.mark.parametrize(
    ("offset", "message"), [("30min", "middle of a row"), (7, "no unit"), ("early", "such as '7h'")]
)
def test_bad_offsets_are_refused(offset, message):
    with pytest.raises(ValueError, match=message):
        forecast_of(pd.date_range("2024-03-20", periods=99, freq="h")).resample("8h", offset=offset)
