"""The plots draw the numbers of the diagnostics."""

import io

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from delays import counts_by, late_reports
from numpy.testing import assert_allclose
from samples import covariates, zinb
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcount import (
    INAR,
    INGARCH,
    AutoINGARCH,
    CountEnsemble,
    CoupledINGARCH,
    Nowcaster,
    Panel,
    PeriodicINGARCH,
    diagnostics,
    inspection,
    plotting,
)
from skcount.model_selection import backtest
from skcount.monitoring import cusum, monitor
from skcount.plotting import BacktestDisplay
from skcount.preprocessing import DistributedLags
from skcount.zeros import ConstantZeros, PeriodicZeros

matplotlib.use("Agg")
Y = zinb(400)


@pytest.fixture(scope="module")
def model():
    return INGARCH(family="nbinom", zero_inflation=ConstantZeros()).fit(y=Y)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_displays_draw_their_numbers(model):
    ax = plt.subplots()[1]
    display = plotting.PITDisplay.from_estimator(model, ax=ax)
    assert display.ax_ is ax
    assert_allclose([bar.get_height() for bar in ax.patches], diagnostics.pit_histogram(model))
    lines = plotting.ForecastDisplay.from_estimator(model, 5, last=30).ax_.lines
    assert_allclose(
        np.concatenate([line.get_ydata() for line in lines]),
        [
            *Y[-30:],
            *model.one_step().mean()[-30:],
            *model.forecast(5).mean(),
            *model.forecast(5).ppf(0.5),
        ],
    )
    assert_allclose(
        plotting.ZeroProbabilityDisplay.from_estimator(model).ax_.lines[1].get_ydata(),
        model.params_["zero_prob"],
    )
    periodic = PeriodicINGARCH(3, varying=["obs"], zero_inflation=PeriodicZeros(3)).fit(y=Y)
    assert [
        ax.get_ylabel() for ax in plotting.PeriodicCoefficientsDisplay.from_estimator(periodic).ax_
    ] == ["obs_1", "zero_prob"]


@pytest.mark.parametrize(
    "estimator", [INAR(), AutoINGARCH(), make_pipeline(StandardScaler(), INGARCH())], ids=repr
)
def test_the_sheet_renders_and_keeps_names_as_text(estimator):
    y = Y.to_period().rename(r"cost $\frac{$ <b>")
    X = covariates(y)
    figure = plotting.plot_diagnostics(estimator.fit(X[:399], y[:399]), 1, X)
    figure.savefig(io.BytesIO())
    assert figure.axes[0].get_ylabel() == y.name


def test_displays_of_a_panel():
    y = pd.DataFrame({"a": Y, "b": zinb(400, 1)})
    panel = Panel(INGARCH()).fit(y=y)
    lines = plotting.ForecastDisplay.from_estimator(panel, 5, last=30, series="b").ax_.lines
    assert_allclose(lines[0].get_ydata(), y["b"][-30:])
    assert_allclose(lines[2].get_ydata(), panel.forecast(5).mean()["b"])
    figure = plotting.plot_diagnostics(panel, 3)
    figure.savefig(io.BytesIO())
    assert_allclose(figure.axes[0].lines[0].get_ydata(), y.sum(axis=1))
    with pytest.raises(ValueError, match="Name one of the model's series"):
        plotting.ZeroProbabilityDisplay.from_estimator(panel)


@pytest.mark.parametrize("by", ["step", "origin", "series"])
def test_the_display_of_a_backtest(by):
    result = backtest(INGARCH(), pd.DataFrame({"a": Y, "b": zinb(400, 1)}), horizon=3, windows=4)
    display = plotting.BacktestDisplay.from_backtest(result, by, rule="log")
    display.figure_.savefig(io.BytesIO())
    for ax, column in zip(display.ax_, ["log", "coverage"], strict=True):
        assert_allclose(ax.lines[0].get_ydata(), result.scores(by)[column])


def test_displays_of_outbreaks():
    y = pd.DataFrame({"a": Y, "b": zinb(400, 1)})
    model = CoupledINGARCH().fit(y=y[:350])
    display = plotting.DecompositionDisplay.from_estimator(model)
    means = model.one_step().mean().groupby(level=1).sum()
    assert_allclose(display.table[["endemic", "own", "spread"]].sum(axis=1), means)
    top = display.ax_.collections[-1].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(means.max())
    plotting.plot_diagnostics(model, 3).savefig(io.BytesIO())
    y.iloc[360, 1] = 90
    for table in (monitor(model, y[350:]), cusum(model, y[350:])):
        lines = plotting.AlarmDisplay.from_table(table, series="b").ax_.lines
        assert y.index[360] in lines[-1].get_xdata()
        assert len(lines[-1].get_xdata()) == table["alarm"]["b"].sum()


def drawn(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines}


@pytest.mark.parametrize("series", [None, "b"])
def test_a_nowcast_is_drawn_with_the_later_truth(series):
    reports = late_reports(n=100)
    truth = counts_by(reports)
    model = Nowcaster(INGARCH(), max_delay=8).fit(y=reports, as_of=truth.index[89])
    display = plotting.ForecastDisplay.from_estimator(
        model, 3, series=series, actual=truth, log=True
    )
    lines, columns = drawn(display.ax_), series or ["a", "b"]
    assert_allclose(lines["actual"], pd.DataFrame(truth[columns]).sum(axis=1)[82:93])
    assert_allclose(lines["reported"], pd.DataFrame(model.reported_[columns]).sum(axis=1)[-32:])
    assert_allclose(
        lines["nowcast mean"], model.nowcast().mean()[series or slice(None)].groupby(level=-1).sum()
    )
    assert display.ax_.get_yscale() == "symlog"
    with pytest.raises(ValueError, match="no count at a time that is forecast"):
        plotting.ForecastDisplay.from_estimator(model, 3, actual=truth[:10])


def test_a_grid_has_the_largest_series():
    y = pd.DataFrame({f"s{i}": zinb(60, i) + 3 * i for i in range(14)})
    model = CountEnsemble([("static", INGARCH(0, 0)), ("lags", INGARCH(1, 0))]).fit(y=y[:55])
    grid = plotting.ForecastGridDisplay.from_estimator(model, 5, actual=y)
    assert [ax.get_title() for ax in grid.ax_] == y[:55].sum().nlargest(12).index.tolist()
    assert_allclose(drawn(grid.displays["s9"].ax_)["median"], model.forecast(5).ppf(0.5)["s9"])
    assert_allclose(drawn(grid.displays["s9"].ax_)["actual"], y["s9"][55:])
    grid.figure_.savefig(io.BytesIO())
    assert "static, lags" in plotting.plot_diagnostics(model.fit(y=y["s1"]), 2).get_suptitle()


@pytest.mark.parametrize("is_panel", [False, True])
def test_actual_counts_need_not_show_their_calendar(is_panel):
    hours = pd.date_range("2024-01-01", periods=24 * 35, freq="h")
    hours = hours[(hours.hour >= 9) & (hours.hour < 18)]
    y = pd.Series(np.random.default_rng(0).poisson(5, len(hours)), hours)
    given, estimator = (y.to_frame("a"), Panel(INGARCH(0, 0))) if is_panel else (y, INGARCH(0, 0))
    model = estimator.fit(y=given[:-63])
    display = plotting.ForecastDisplay.from_estimator(model, 63, actual=given[-63:])
    assert_allclose(display.ax_.lines[-1].get_ydata(), y[-63:])


def test_a_models_name_is_plain_text():
    result = backtest(INGARCH(0, 0), [1, 3, 1, 3, 2, 4], horizon=2, windows=2)
    names = ["promo_$_vs_$_base", "_draft"]
    display = BacktestDisplay.from_backtest(dict.fromkeys(names, result))
    display.figure_.canvas.draw()
    assert [text.get_text() for text in display.ax_[0].get_legend().get_texts()] == names


def test_long_names_do_not_squeeze_a_backtests_plots():
    result = backtest(INGARCH(0, 0), [1, 3, 1, 3, 2, 4], horizon=2, windows=2)
    names = [f"negative binomial INGARCH({order}, 1)" for order in (1, 2, 3)]
    display = BacktestDisplay.from_backtest(dict.fromkeys(names, result))
    display.figure_.canvas.draw()
    for ax in display.ax_:
        assert ax.get_position().width > 0.4
        assert ax.get_legend().get_window_extent().width <= ax.get_window_extent().width


def test_displays_of_effects():
    X = pd.DataFrame({"law": np.repeat([0.0, 1.0], [360, 45]), "heat": np.sin(np.arange(405))})
    pipeline = make_pipeline(DistributedLags("heat", 1), INGARCH(1, 0)).fit(X[:400], Y.to_numpy())
    no_law = X.assign(law=0.0)
    display = plotting.ImpactDisplay.from_estimator(pipeline, no_law, 360, last=20, n_paths=100)
    what_if = inspection.counterfactual(pipeline, no_law, 360, 100)
    assert_allclose(display.ax_.lines[0].get_ydata(), Y[340:])
    assert_allclose(display.ax_.lines[1].get_ydata(), what_if.mean())
    assert_allclose(
        display.axes_[1].lines[1].get_ydata(), np.cumsum(Y.to_numpy()[360:] - what_if.mean())
    )

    ax = plotting.LagEffectsDisplay.from_estimator(pipeline).ax_
    assert_allclose(ax.lines[1].get_ydata(), pipeline[0].lag_effects(pipeline)["effect"][:2])

    ax = plt.subplots()[1]
    display = plotting.DecompositionDisplay.from_estimator(pipeline, X, h=5, last=10, ax=ax)
    display.figure_.savefig(io.BytesIO())
    assert display.ax_ is ax
    assert_allclose(ax.lines[0].get_ydata()[10:], pipeline.predict(X[400:]))
    assert_allclose(display.axes_[1].lines[1].get_ydata(), np.exp(pipeline[-1].params_["x_law"]))


def test_displays_of_a_panels_effects():
    X, y = covariates(Y), pd.DataFrame({"a": Y, "b": zinb(400, 1)})
    panel = Panel(make_pipeline(DistributedLags(X.columns[0], 1), INGARCH(0, 0))).fit(X, y)
    lines = plotting.DecompositionDisplay.from_estimator(panel).ax_.lines
    assert_allclose(lines[0].get_ydata(), panel.one_step().mean().groupby(level=1).sum())
    what_if = panel.counterfactual(X, Y.index[390], 100)
    for series, counts in ((None, y.sum(axis=1)), ("b", y["b"])):
        display = plotting.ImpactDisplay.from_counterfactual(what_if, y, series=series)
        assert_allclose(display.ax_.lines[0].get_ydata(), counts)
    table = plotting.LagEffectsDisplay.from_estimator(panel, series="b").table
    assert table["effect"].iloc[0] == pytest.approx(panel.effects().loc["b", "effect"].iloc[0])
