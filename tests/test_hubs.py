"""Submissions to forecast hubs, and the scores that those use."""

import io

import numpy as np
import pandas as pd
import pytest
from maps import outbreaks
from numpy.testing import assert_allclose, assert_array_equal

from skcount import INGARCH, Panel, metrics
from skcount.model_selection import backtest

Y = outbreaks(64, 3)[0].set_axis(pd.date_range("2024-01-06", periods=64, freq="W-SAT"))
ACTUAL = Y[60:]


@pytest.fixture(scope="module")
def forecast():
    return Panel(INGARCH(family="nbinom")).fit(y=Y[:60]).forecast(4)


def interval_form(y, lower, median, upper):
    """Bracher and others' definition, for the median and one 80% interval."""
    interval = upper - lower + 10 * np.maximum(lower - y, 0) + 10 * np.maximum(y - upper, 0)
    return np.mean((0.5 * np.abs(y - median) + 0.1 * interval) / 1.5)


@pytest.mark.parametrize("log", [False, True])
def test_a_table_scores_as_the_definition_says(forecast, log):
    table, scale = forecast.quantiles([0.9, 0.1, 0.5]), np.log1p if log else np.asarray
    expected = interval_form(scale(ACTUAL.unstack()), *scale(table[[0.1, 0.5, 0.9]].to_numpy().T))
    for given in (
        table,
        table.rename(columns=str)[::-1],
        forecast.to_hub("x", levels=table.columns),
    ):
        assert metrics.weighted_interval_score(ACTUAL, given, log=log) == pytest.approx(expected)
    levels = [0.1, 0.5, 0.9]
    assert metrics.quantile_score(ACTUAL, forecast, levels, log=log) == pytest.approx(expected / 2)


def test_a_submission_has_the_national_row_and_survives_a_file(forecast):
    table = forecast.to_hub("wk inc flu hosp", total="US")
    assert len(table) == 4 * 4 * 23
    assert (table["reference_date"] + pd.to_timedelta(7 * table["horizon"], "D")).equals(
        table["target_end_date"]
    )
    assert table["horizon"].min() == 0
    national = table[table["location"] == "US"]["value"]
    assert_array_equal(national, forecast.aggregate().quantiles(metrics.HUB_LEVELS).stack())
    read = pd.read_csv(io.StringIO(table.query("location != 'US'").to_csv(index=False)))
    expected = metrics.weighted_interval_score(ACTUAL, forecast)
    assert metrics.weighted_interval_score(ACTUAL, read) == pytest.approx(expected)
    observed = (
        ACTUAL.unstack()
        .rename_axis(["location", "target_end_date"])
        .reset_index(name="observation")
    )
    assert metrics.weighted_interval_score(observed, read) == pytest.approx(expected)
    twice = pd.concat([read, read.assign(reference_date="2020-01-04")])
    assert metrics.weighted_interval_score(ACTUAL, twice) == pytest.approx(expected)


def test_the_reference_date_sets_the_horizons():
    forecast = INGARCH().fit(y=Y["d0"][:60]).forecast(1)
    table = forecast.to_hub("x", reference_date=str(Y.index[58].date()))
    assert table[["location", "horizon"]].drop_duplicates().to_numpy().tolist() == [["d0", 2]]
    assert table.equals(forecast.to_hub("x", first_horizon=2))
    with pytest.raises(ValueError, match="in step with"):
        forecast.to_hub("x", reference_date="2025-02-20")


def test_relative_scores_compare_the_same_counts(forecast):
    baseline = (forecast.quantiles([0.25, 0.5, 0.75]) + 4).loc[["d2", "d1"]]
    ours, theirs = (
        metrics.weighted_interval_score(ACTUAL, predicted, [0.25, 0.5, 0.75], average=False)[
            ["d1", "d2"]
        ]
        for predicted in (forecast, baseline)
    )
    assert metrics.relative_score(ACTUAL, forecast, baseline) == pytest.approx(
        ours.sum() / theirs.sum()
    )
    with pytest.raises(ValueError, match="never negative"):
        metrics.relative_score(ACTUAL, forecast, forecast, score=metrics.spherical_score)


def test_backtests_have_log_and_relative_scores():
    ours = backtest(INGARCH(), Y, horizon=2, windows=3)
    theirs = backtest(INGARCH(0, 0), Y, horizon=2, windows=3)
    on_logs = metrics.weighted_interval_score(ours.counts, ours.distribution, log=True)
    assert ours.scores(log=True)["log_weighted_interval"].item() == pytest.approx(on_logs)
    ratios = ours.scores("step") / theirs.scores("step")
    assert_allclose(
        ours.relative_to(theirs, "step")["weighted_interval"], ratios["weighted_interval"]
    )
    assert ours.relative_to(backtest(INGARCH(), Y, horizon=2, windows=1))["log"].item() == 1


def test_faults_name_their_cause(forecast):
    table = forecast.quantiles([0.1, 0.5, 0.9])
    for given, message in [
        (table.reset_index(), "column for each level"),
        (table.set_axis([0.9, 0.5, 0.1], axis=1), "fall as the level rises"),
        (table[[0.1, 0.5]], "central intervals"),
        (pd.concat([forecast.to_hub("x"), forecast.to_hub("y")]), "one model and one target"),
    ]:
        with pytest.raises(ValueError, match=message):
            metrics.weighted_interval_score(ACTUAL, given)
    with pytest.raises(ValueError, match="which is a series"):
        forecast.to_hub("x", total="d0")


def by_file(table):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)))


def oracle_of(counts, target):
    table = counts.rename_axis(index="target_end_date", columns="location").unstack()
    table = table.reset_index(name="oracle_value")
    return table.assign(target=target, output_type="quantile", output_type_id=np.nan)


def test_samples_are_joint_paths_that_add_up_to_the_national_ones(forecast):
    table = forecast.to_hub("x", total="US", n_samples=100)
    assert ",sample,100," in table.to_csv()
    table = by_file(table)
    samples = table[table["output_type"] == "sample"]
    assert len(table) - len(samples) == 4 * 4 * 23
    paths = samples.pivot(
        index=["output_type_id", "target_end_date"], columns="location", values="value"
    )
    assert_array_equal(paths.index.unique(0), np.arange(1, 101))
    assert_array_equal(paths.pop("US"), paths.sum(axis=1))
    with pytest.raises(ValueError, match="larger n_paths"):
        forecast.to_hub("x", n_samples=10**5)


def test_a_table_of_samples_is_scored_on_their_quantiles(forecast):
    table = forecast.to_hub("x", levels=[], n_samples=201)
    medians = table.groupby(["location", "target_end_date"])["value"].median()
    expected = 0.5 * np.abs(ACTUAL.unstack() - medians.rename_axis([None, None])).mean()
    assert metrics.quantile_score(ACTUAL, by_file(table), 0.5) == pytest.approx(expected)


def test_each_target_is_scored_on_its_own_counts(forecast):
    cases = forecast.to_hub("cases")
    deaths = cases.assign(target="deaths", value=2 * cases["value"])
    peak = cases.query("horizon == 0").assign(target="peak", horizon=np.nan, target_end_date=pd.NaT)
    classes = cases[:3].assign(target="trend", output_type="pmf", output_type_id=list("abc"))
    table = by_file(pd.concat([cases, deaths, peak, classes]))
    oracle = by_file(pd.concat([oracle_of(ACTUAL, "cases"), oracle_of(2 * ACTUAL, "deaths")]))
    expected = metrics.weighted_interval_score(ACTUAL, forecast)
    assert metrics.weighted_interval_score(oracle, table) == pytest.approx(1.5 * expected)
    with pytest.raises(ValueError, match="several targets"):
        metrics.weighted_interval_score(ACTUAL, table)


def test_forecasts_are_compared_within_their_round(forecast):
    latest = forecast.to_hub("x")
    earlier = Panel(INGARCH()).fit(y=Y[:58]).forecast(4).to_hub("x")
    assert metrics.relative_score(Y, latest, by_file(pd.concat([earlier, latest]))) == 1.0
    with pytest.raises(ValueError, match="no count in common"):
        metrics.relative_score(Y, latest, earlier)


@pytest.mark.parametrize(
    "y", [Y.to_period(), Y.tz_localize("Asia/Tokyo")], ids=["periods", "zoned"]
)
def test_dates_are_written_plainly(y):
    table = Panel(INGARCH()).fit(y=y[:60]).forecast(2).to_hub("x")
    assert set(by_file(table)["target_end_date"]) == {"2025-03-01", "2025-03-08"}
    assert metrics.weighted_interval_score(y, by_file(table)) == pytest.approx(
        metrics.weighted_interval_score(Y, table)
    )


def test_target_data_may_call_their_counts_values(forecast):
    counts = ACTUAL.rename_axis(index="date", columns="location").unstack()
    table = by_file(counts.reset_index(name="value").assign(weekly_rate=0.5))
    assert metrics.weighted_interval_score(table, forecast.to_hub("x")) == pytest.approx(
        metrics.weighted_interval_score(ACTUAL, forecast)
    )
