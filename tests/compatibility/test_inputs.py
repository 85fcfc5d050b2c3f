"""Arguments and tables that release 0.2.0 took still mean what they meant."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from skcount import INGARCH, AutoINGARCH, ComponentINGARCH, DataWarning, Panel
from skcount._data.report_tables import is_report_table
from skcount.model_selection import backtest

RISING = pd.Series(np.random.default_rng(0).poisson(np.linspace(20, 80, 120)))
NO_TREND = dict.fromkeys(["trend_fast", "trend_medium", "trend_slow"], 0.0)
DAYS = pd.date_range("2024-01-01", periods=40)
TABLE = pd.DataFrame({"unique_id": "a", "ds": DAYS, "y": RISING[:40]})


def test_fixed_values_give_the_documented_smoother():
    others = {f"memory_{rate}": -30.0 for rate in ("1", "0.4", "0.05", "0.015", "0")}
    neutral = dict.fromkeys(["memory_0.15", "memory_tilt", "bias", "after_zeros"], 0.0)
    means = ComponentINGARCH(fixed=others | neutral | NO_TREND).fit(y=RISING).forecast(12).mean()
    assert_allclose(means, RISING.ewm(alpha=0.15).mean().iloc[-1], rtol=0.02)


def test_change_points_stay_where_they_are_asked_for_or_the_trend_is_not_held_flat():
    fitted = ComponentINGARCH().fit(y=RISING)
    again = ComponentINGARCH(fixed=fitted.params_.to_dict()).fit(y=RISING)
    assert_allclose(again.forecast(6).mean(), fitted.forecast(6).mean(), rtol=0.02)
    assert "change points" in ComponentINGARCH(changes=True, fixed=NO_TREND).fit(y=RISING).summary()


@pytest.mark.parametrize(
    "reported",
    [True, [0, 1] * 20, "yes", ["final", "v2"] * 20, 17.5, np.nan, pd.Timedelta("1D")],
    ids=["True", "0 and 1", "yes", "text", "an amount", "blank", "a delay"],
)
def test_a_column_named_reported_that_holds_no_times_is_passed_over(reported):
    with pytest.warns(DataWarning, match="'reported' are not used"):
        result = backtest(INGARCH(0, 0), TABLE.assign(reported=reported), horizon=3, windows=1)
    assert_allclose(result.distribution.mean(), RISING[:37].mean(), rtol=1e-6)


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d/%m/%y", "%d %b %Y", "%B %d, %Y", "%G-W%V"])
def test_reports_are_known_by_their_dates_in_any_spelling(spelling):
    table = TABLE.assign(reported=DAYS.strftime(spelling))
    table.loc[0, "reported"] = "unknown"
    assert is_report_table(table)


def test_reports_are_known_in_numbered_rows_and_in_polars():
    numbered = TABLE.assign(ds=range(40))
    assert is_report_table(numbered.assign(reported=range(1, 41)))
    assert not is_report_table(numbered.assign(reported=True))
    assert is_report_table(pl.DataFrame({"ds": DAYS.to_numpy(), "reported": DAYS.to_numpy()}))


def test_a_series_leaderboard_lists_the_component_model_that_its_panel_passed_over():
    panel = Panel(AutoINGARCH()).fit(y=pd.DataFrame({"a": RISING[:30], "b": RISING[:30] // 3}))
    board = panel.estimators_["a"].leaderboard_
    kinds = board["model"].str.extract(r"ComponentINGARCH\((.*?)\)")[0].dropna()
    assert sorted(kinds) == sorted(panel.shared_)
    assert board["weight"].sum() == pytest.approx(1)
    assert f"{board['n_params'][0]:d}".isdigit()
