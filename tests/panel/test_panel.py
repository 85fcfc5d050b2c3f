"""Many series: forms of input, failures, sharing, and parallel runs."""

import os
import signal

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from samples import DYNAMICS, covariates, zinb
from shared_data import table
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcount import INAR, INGARCH, AutoINGARCH, DataWarning, Panel, metrics
from skcount.model_selection import search_counts

WIDE = pd.DataFrame({f"s{seed}": zinb(90, seed) for seed in range(5)}).rename_axis(
    index="day", columns="shop"
)
WIDE.iloc[:20, 1] = np.nan
LONG = WIDE.unstack().dropna()


def outcome(panel, y=WIDE, X=None):
    forecast = panel.fit(X, y).forecast(4, n_paths=100)
    columns = (
        forecast.interval()
        .assign(mean=forecast.mean(), p=forecast.pmf(1), path=forecast.paths[0])
        .sort_index()
    )
    return (
        columns,
        panel.params_.sort_index().sort_index(axis=1),
        forecast.total().ppf(0.9).sort_index(),
    )


def assert_same(a, b):
    assert all(result.equals(other) for result, other in zip(a, b, strict=True))


@pytest.mark.parametrize(
    "estimator",
    [INGARCH(family="nbinom"), INAR(), AutoINGARCH(), make_pipeline(StandardScaler(), INGARCH())],
    ids=repr,
)
@pytest.mark.parametrize("shared", [True, False])
def test_a_panel_equals_a_loop(estimator, shared):
    X_by_series = {key: covariates(WIDE, 0 if shared else i) for i, key in enumerate(WIDE)}
    X = X_by_series["s0"] if shared else pd.concat(X_by_series)
    panel = Panel(estimator, share=False).fit(X, WIDE[:80])
    forecast, predictive = panel.forecast(3, X), panel.one_step(X, WIDE[80:])
    assert forecast.index.names == ["shop", "day"]
    assert panel.score(X, WIDE[80:]) == pytest.approx(-metrics.log_score(WIDE, predictive))
    assert len(panel.one_step()) == len(panel.one_step(X, WIDE[:80])) == 380
    panel.update(X, LONG[LONG.index.get_level_values("day") < WIDE.index[85]])
    for key, y in WIDE.items():
        y = y[:80].dropna()
        estimator.fit(X_by_series[key].loc[y.index], y)
        assert_allclose(forecast.mean()[key], estimator.predict(X_by_series[key][80:83]))
        assert panel.forecast(1, X).mean()[key].iloc[0] == pytest.approx(
            predictive.mean()[key].iloc[5]
        )


@pytest.mark.slow
@pytest.mark.parametrize("panel", [Panel(AutoINGARCH()), Panel(INGARCH(), share=True)], ids=repr)
def test_results_depend_on_neither_form_nor_order_nor_n_jobs(panel):
    expected = outcome(panel)
    for y in (
        LONG,
        LONG.sample(frac=1, random_state=0).to_frame(),
        WIDE.iloc[::-1, ::-1],
        WIDE.astype("Int64"),
    ):
        assert_same(outcome(panel, y), expected)
    assert_same(outcome(panel.set_params(n_jobs=2)), expected)


def test_polars_frames_and_series_with_their_own_ends():
    frame = pl.DataFrame(
        {"day": WIDE.index.date.tolist(), **{key: y.to_numpy() for key, y in WIDE.items()}}
    )
    assert_allclose(Panel(INGARCH()).fit(y=frame).params_, Panel(INGARCH()).fit(y=WIDE).params_)
    panel = Panel(INGARCH()).fit(y=pd.concat({"a": zinb(50), "b": zinb(70)}))
    assert panel.forecast(1).index.tolist() == [("a", WIDE.index[50]), ("b", WIDE.index[70])]


def test_paths_are_independent_between_series():
    paths = (
        Panel(INGARCH()).fit(y=WIDE[["s0", "s0"]].set_axis(["a", "b"], axis=1)).forecast(2).paths
    )
    assert abs(np.corrcoef(paths[:, 0], paths[:, 2])[0, 1]) < 0.07


@pytest.mark.parametrize("estimator", [INGARCH(), AutoINGARCH()], ids=repr)
def test_bad_series_do_not_stop_the_rest(estimator):
    y = WIDE.assign(negative=-1, blank=np.nan, zeros=0, single=[np.nan] * 89 + [3], text="*")
    with pytest.warns(DataWarning, match="4 series failed or fell back"):
        panel = Panel(estimator).fit(y=y[:90])
    assert panel.status_.str.split(":").str[0].tolist() == ["ok"] * 5 + [
        "failed",
        "failed",
        "warning",
        "fallback to a static Poisson"
        if type(estimator) is INGARCH
        else "fallback to the panel's prior",
        "failed",
    ]
    assert "negative counts: -1 at row 2020-01-01" in panel.status_["negative"]
    assert len(panel.params_) == 10
    assert np.isfinite(panel.forecast(2).mean()).sum() == 14

    new = pd.DataFrame({"s0": [2], "s1": [-2]}, [WIDE.index[-1] + pd.Timedelta(days=1)])
    with pytest.warns(DataWarning, match="could not be updated"):
        starts = panel.update(y=new).forecast(1).mean().index.get_level_values(1)
    assert (starts[0] - starts[1]).days == 1
    assert panel.status_["s1"].startswith("update failed: y has negative")
    assert panel.update(y=new.abs()).status_["s1"] == "ok"


@pytest.mark.parametrize(
    ("panel", "y", "message"),
    [
        (Panel(INGARCH(family="nb")), WIDE, "family is 'nb'"),
        (Panel(StandardScaler()), WIDE, "Pass a skcount estimator"),
        (Panel(INGARCH()), WIDE - 100, "No series could be fitted"),
        (Panel(INGARCH()), WIDE["s0"], "wide DataFrame"),
        (Panel(INGARCH()), LONG.swaplevel(), "swaplevel"),
        (Panel(INGARCH()), WIDE.drop(WIDE.index[7]), "absent dates"),
    ],
)
def test_faults_of_the_whole_panel_raise(panel, y, message):
    with pytest.raises(ValueError, match=message):
        panel.fit(y=y)


def test_shared_dynamics_recover_the_truth_and_keep_each_level():
    levels = np.linspace(0.5, 6, 60)
    y = pd.DataFrame(
        {
            i: INGARCH(fixed={**DYNAMICS, "intercept": level}).simulate(300, random_state=i)[0]
            for i, level in enumerate(levels)
        }
    )
    panel = Panel(INGARCH(), share=True).fit(y=y)
    assert panel.shared_ == pytest.approx({"obs_1": 0.4, "mean_1": 0.3}, abs=0.03)
    assert panel.params_["obs_1"].nunique() == 1
    assert_allclose(panel.params_["intercept"], levels, rtol=0.3)
    for change in (-0.01, 0.01):
        assert (
            Panel(INGARCH(fixed={**panel.shared_, "mean_1": panel.shared_["mean_1"] + change}))
            .fit(y=y)
            .score()
            < panel.score()
        )


def test_a_panel_can_be_searched():
    search = search_counts(
        Panel(INGARCH(1, 0)), {"estimator__family": ["poisson", "nbinom"]}, y=WIDE[20:], cv=2
    )
    assert search.best_params_ == {"estimator__family": "nbinom"}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "size"), [("carparts_monthly.csv", 2674), ("fluBYBW.csv", 140)])
def test_every_real_series_gets_a_forecast(name, size):
    y = table(name, index_col="date").drop(columns=["year", "week"], errors="ignore")
    panel = Panel(AutoINGARCH(), progress=False).fit(y=y)
    forecast = panel.forecast(6, n_paths=200)
    assert len(panel.status_) == size == len(forecast) / 6
    assert np.isfinite([forecast.mean(), forecast.var(), forecast.ppf(0.95)]).all()


@pytest.mark.slow
@pytest.mark.parametrize("share", [True, False])
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_results(share, tmp_path):
    marker = tmp_path / "killed"

    def die_in_the_first_fit():
        from skcount._smoothing.shared_by_panel import Pool

        def fit(*arguments, fit=Pool.fit):
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return fit(*arguments)
            os.kill(os.getpid(), signal.SIGKILL)

        Pool.fit = fit

    y = pd.DataFrame({seed: zinb(1600 if share else 60, seed) for seed in range(24)})
    panel = Panel(AutoINGARCH(), share=share)
    expected = outcome(panel, y)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "processes": True,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        client.run(die_in_the_first_fit)
        assert_same(outcome(panel, y), expected)
    assert marker.exists()


@pytest.mark.slow
def test_a_sample_of_the_series_is_the_same_in_any_order_and_on_any_workers():
    rng = np.random.default_rng(0)
    y = pd.DataFrame(rng.poisson(rng.lognormal(0, 1, 700), (50, 700)), WIDE.index[:50])
    panel = Panel(AutoINGARCH())
    expected = outcome(panel, y)
    assert_same(
        outcome(panel.set_params(n_jobs=2), y.sample(frac=1, axis=1, random_state=0)), expected
    )
    with joblib.parallel_config(backend="loky"):
        assert_same(outcome(panel, y), expected)


@pytest.mark.parametrize("times", [WIDE.index, pd.RangeIndex(90)])
def test_an_unlabelled_x_goes_with_a_long_y_row_by_row(times):
    y = WIDE.set_axis(times)[["s0", "s2"]].unstack()
    X = covariates(y)
    assert (
        Panel(INGARCH()).fit(X.to_numpy(), y).params_.to_numpy().tolist()
        == Panel(INGARCH()).fit(X, y).params_.to_numpy().tolist()
    )


def test_bare_arrays_continue_a_panel():
    bare, labelled = Panel(INGARCH()).fit(y=WIDE.to_numpy()[:80]), Panel(INGARCH()).fit(y=WIDE[:80])
    assert bare.score(y=WIDE.to_numpy()[:80]) == labelled.score()
    assert_allclose(
        bare.update(y=WIDE.to_numpy()[80:]).forecast(2).mean(),
        labelled.update(y=WIDE[80:]).forecast(2).mean(),
    )


def test_totals_align_by_series_and_ignore_later_updates():
    panel = Panel(INGARCH()).fit(y=WIDE[:80])
    forecast, sums = panel.forecast(10), WIDE[80:].sum()
    panel.estimators_["s0"].update(y=[500])
    assert_allclose(forecast.total().mean(), forecast.mean().groupby(level=0).sum())
    assert metrics.log_score(sums[::-1], forecast.total()) == metrics.log_score(
        sums, forecast.total()
    )


def test_new_rows_of_a_failed_series_warn():
    with pytest.warns(DataWarning, match="failed"):
        panel = Panel(INGARCH()).fit(y=WIDE[:80].assign(new=np.nan))
    with pytest.warns(DataWarning, match="until you fit again"):
        panel.update(y=WIDE[80:].assign(new=3))


@pytest.mark.parametrize("base", [INGARCH, AutoINGARCH])
def test_a_subclass_keeps_its_own_fit_and_update(base):
    class Rounding(base):
        def fit(self, X=None, y=None):
            return super().fit(X, y.round())

        def update(self, X=None, y=None):
            return super().update(X, y.round())

    ours, plain = Panel(Rounding()).fit(y=WIDE[:80] + 0.2), Panel(base()).fit(y=WIDE[:80])
    assert_allclose(ours.forecast(1).mean(), plain.forecast(1).mean())
    if base is INGARCH:  # Pooled series are updated as arrays.
        ours.update(y=WIDE[80:] + 0.2), plain.update(y=WIDE[80:])
        assert_allclose(ours.forecast(1).mean(), plain.forecast(1).mean())
