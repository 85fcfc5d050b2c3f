"""Data as people have them: the same result as a clean series, or an error with the remedy."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from samples import covariates, dated, zinb
from shared_data import table

from skcount import INAR, INGARCH, AutoINGARCH, DataWarning, Panel, PeriodicINGARCH, as_counts
from skcount.zeros import ConstantZeros, LogisticZeros, PeriodicZeros, SinusoidalZeros

Y = zinb(60)
GAPPY = Y.mask(Y.index.day == 9)
X = covariates(Y)


def relabelled(text):
    return Y.set_axis(Y.index.strftime(text))


SAME = {
    "list": (Y.tolist(), Y),
    "tuple": (tuple(Y), Y),
    "uint8": (Y.astype("uint8"), Y),
    "float32": (Y.astype("float32"), Y),
    "bool": (Y > 2, (Y > 2).astype(int)),
    "nullable boolean": (
        (Y > 2).astype("boolean").mask(GAPPY.isna()),
        (Y > 2).astype(float).mask(GAPPY.isna()),
    ),
    "nullable": (GAPPY.astype("Int64"), GAPPY),
    "list with None": ([None if np.isnan(value) else int(value) for value in GAPPY], GAPPY),
    "list with NA": (GAPPY.astype("Int64").tolist(), GAPPY),
    "masked": (np.ma.masked_array(Y.to_numpy(), GAPPY.isna()), GAPPY),
    "text": (Y.astype(str), Y),
    "padded text with blanks": (
        GAPPY.map(lambda value: " " if np.isnan(value) else f" {value:.0f}"),
        GAPPY,
    ),
    "category": (Y.astype("category"), Y),
    "one column": (Y.to_frame(), Y),
    "newest first": (Y[::-1], Y),
    "polars": (
        pl.Series("n", GAPPY.astype("Int64").to_numpy(object, na_value=None).tolist()),
        GAPPY,
    ),
    "polars frame": (pl.DataFrame({"n": Y.to_numpy()}), Y),
    "date objects": (Y.set_axis(Y.index.date), Y),
    "ISO text": (relabelled("%Y-%m-%d"), Y),
    "day first": (relabelled("%d.%m.%Y"), Y),
    "month first": (relabelled("%m/%d/%y"), Y),
    "month names": (relabelled("%b %d %Y")[::-1], Y),
    "text with offsets": (
        Y.set_axis(pd.date_range("2020-03-01", periods=60, tz="Europe/Oslo").astype(str)),
        dated(Y.to_numpy(), start="2020-03-01"),
    ),
    "ISO weeks": (
        Y.set_axis(pd.date_range("2020-06-01", periods=60, freq="W-MON").strftime("%G-W%V")),
        dated(Y.to_numpy(), "W-MON", "2020-06-01"),
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_forms_of_counts_give_the_same_result(name):
    given, clean = SAME[name]
    found, expected = (INGARCH().fit(y=y).forecast(2).mean() for y in (given, clean))
    assert_allclose(found, expected)
    if isinstance(given, pd.Series):
        assert list(found.index) == list(expected.index)


def test_forms_of_covariates_give_the_same_result():
    expected = INGARCH().fit(X, Y).params_
    forms = [
        X.sample(frac=1, random_state=0),
        X[["b", "a"]],
        X.reset_index(drop=True),
        X.astype("Float64"),
        X.map(repr),
        pl.DataFrame(X.to_dict("list")),
    ]
    pairs = [
        *((form, Y) for form in forms),
        (X, Y[::-1]),
        (X[::-1].to_numpy(), Y[::-1]),
        (X.set_axis(X.index.astype(str)), Y),
    ]
    for form, y in pairs:
        assert_allclose(
            INGARCH().fit(form, y).params_.sort_index(), expected.sort_index(), atol=1e-7
        )


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_categories_become_dummies(dtype):
    shop = pd.Series(
        np.resize(["north", "east", "west"], 63), dated(np.zeros(63)).index, name="shop"
    ).astype(dtype)
    model, dummies = INGARCH().fit(shop[:60], Y), pd.get_dummies(shop, drop_first=True)
    assert list(model.params_.index[3:]) == ["x_shop=north", "x_shop=west"]
    assert_allclose(
        model.forecast(2, shop[60:62].astype(str)).mean(),
        INGARCH().fit(dummies[:60], Y).forecast(2, dummies).mean(),
    )
    with pytest.warns(DataWarning, match="has not seen: 'south' at row 0"):
        unseen = model.forecast(1, pd.DataFrame({"shop": ["south"]}))
    usual = INGARCH().fit(dummies[:60], Y).forecast(1, dummies[:60].mean().to_numpy()[None])
    assert_allclose(unseen.mean(), usual.mean())


def with_cell(value):
    return Y.astype(object).mask(Y.index == "2020-01-04", value).infer_objects()


FAULTS = {
    "negative": (with_cell(-2), "negative counts: -2 at row 2020-01-04.*negative='missing'"),
    "fractional": (with_cell(1.5), "fractional counts: 1.5 at row 2020-01-04.*exposure"),
    "infinite": (with_cell(np.inf), "infinite values: inf at row 2020-01-04"),
    "too large": (with_cell(1e12), "above the limit"),
    "star": (with_cell("*"), r"'\*' at row 2020-01-04.*suppressed='missing'"),
    "under five": (with_cell("<5"), "'<5' at row 2020-01-04"),
    "thousands": (with_cell("1,200"), "thousands"),
    "thousands with a point": (with_cell("2.000"), "thousands"),
    "absent dates": (
        Y.drop(Y.index[[3, 9]]),
        "absent dates: 2020-01-04, 2020-01-10.*absent='zero'",
    ),
    "absent month": (
        dated(Y.to_numpy(), "MS").drop(pd.Timestamp("2020-03-01")),
        "absent dates: 2020-03-01\\.",
    ),
    "absent period": (Y.to_period().iloc[::2], "absent dates: 2020-01-02"),
    "repeated": (pd.concat([Y, Y[5:6]]).sort_index(), "repeats 2020-01-06.*repeats='sum'"),
    "shuffled": (Y.sample(frac=1, random_state=0), "out of time order"),
    "falling integers": (Y.reset_index(drop=True)[::-1], "reset_index"),
    "total row": (
        pd.concat([relabelled("%Y-%m-%d"), pd.Series({"Total": Y.sum()})]),
        "'Total' at row 60.*total row",
    ),
    "total row without a date": (
        pd.concat([Y, pd.Series([Y.sum()], pd.DatetimeIndex([None]))]),
        "total row",
    ),
    "undated total row": ([*Y, Y.sum()], "total row"),
    "day or month": (
        Y[:12].set_axis([f"01/{month:02}/2020" for month in range(1, 13)]),
        "either way: '01/02/2020'",
    ),
    "two columns": (X, "2 columns"),
    "long panel": (pd.concat({"a": Y, "b": Y}), "Panel"),
    "event times": (pd.Series(Y.index), "as_counts"),
    "one count": ([4], "at least 2"),
    "all missing": ([np.nan] * 5, "0 sample"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_faults_are_named_and_leave_a_fitted_model_as_it_was(name):
    model = INGARCH().fit(y=Y)
    before = model.forecast(2).mean()
    with pytest.raises(ValueError, match=FAULTS[name][1]):
        model.fit(y=FAULTS[name][0])
    assert model.forecast(2).mean().equals(before)


@pytest.mark.parametrize(
    ("estimator", "bad_X", "message"),
    [
        (INGARCH(), X[:50], "50 rows and y has 60"),
        (INGARCH(), X.assign(a=X["a"].mask(GAPPY.isna())), "'a' of X has missing.*2020-01-09"),
        (
            INGARCH(),
            X.assign(a=with_cell("*")),
            r"'a' of X has cells that are not numbers: '\*' at row 2020-01-04",
        ),
        (INGARCH(), X.assign(a=Y.index), "dates in the index"),
        (INGARCH(), X.shift(freq="D"), "no covariates for 1 row.*2020-01-01"),
        (INGARCH(effect="internal"), X, "'a' is negative.*effect='scale'"),
        (INGARCH(effect="scale", link="log"), X, "log link, effect is 'scale'"),
        (INGARCH(exposure="a"), X, "must be positive"),
        (INGARCH(exposure="c"), X, r"exposure names 'c', but X has the columns \['a', 'b'\]"),
        (INGARCH(zero_inflation=LogisticZeros(["a"])), X.to_numpy(), "set_output"),
        (INGARCH(family="nb"), None, "family is 'nb'. Choose one of 'poisson'"),
        (INGARCH(link="logit"), None, "link is 'logit'"),
        (INGARCH(init="marginal", zero_inflation=ConstantZeros()), None, "init='mean'"),
        (INGARCH(method="qmle", zero_inflation=ConstantZeros()), None, "method='mle'"),
        (INGARCH(zero_inflation="constant"), None, "ConstantZeros"),
        (INGARCH(-1), None, "past_obs is -1"),
        (INGARCH([1, 1]), None, "repeats a lag"),
        (INGARCH(fixed={"alpha": 1}), None, "parameters are intercept, obs_1, mean_1"),
        (INGARCH(fixed={"obs_1": -0.1}), None, "from 0 to inf"),
        (INGARCH(fixed={"obs_1": 1.2}), None, "stationary=False"),
        (
            INGARCH(zero_inflation=SinusoidalZeros(7), fixed={"zero_sin": 0.4, "zero_cos": 0.4}),
            None,
            "amplitude",
        ),
        (PeriodicINGARCH(varying=["dispersion"]), None, "varying is 'dispersion'"),
        (AutoINGARCH(criterion="mape"), None, "criterion is 'mape'"),
        (INGARCH(10**9), None, "limit"),
        (INGARCH([10**9]), None, "limit"),
        (PeriodicINGARCH(10**9), None, "limit"),
        (PeriodicINGARCH(900), None, "number of parameters is 2,700"),
        (INGARCH(zero_inflation=PeriodicZeros(10**9)), None, "limit"),
        (INGARCH(seasonality={1e12: 10**9}), None, "limit"),
        (INAR(100), None, "limit"),
    ],
)
def test_bad_arguments_are_named(estimator, bad_X, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(bad_X, Y)


def test_requests_past_a_limit_are_refused():
    model = INGARCH().fit(y=Y.to_numpy())
    calls = [
        lambda: model.forecast(10**9),
        lambda: model.forecast(10**4, n_paths=10**7),
        lambda: model.simulate(10**6, n_paths=10**6),
        lambda: model.bootstrap(10**9),
        lambda: model.update(y=pd.Series([1], [10**12])),
        lambda: INAR().fit(y=Y * 10**6),
        lambda: as_counts(["2000-01-01", "2020-01-01"], freq="ms"),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="limit"):
            call()


def test_a_cumulative_series_warns():
    with pytest.warns(DataWarning, match="cumulative"):
        INGARCH().fit(y=Y.cumsum())


def test_as_counts_repairs_only_what_it_is_asked_to():
    raw = pd.Series(
        ["4", "*", "-1", "2", "3"],
        ["2024-01-06", "2024-01-02", "2024-01-03", "2024-01-01", "2024-01-06"],
    )
    options = {"absent": "zero", "repeats": "sum", "negative": "missing", "suppressed": "missing"}
    for name in options:
        with pytest.raises(ValueError, match=f"{name}='{options[name]}'"):
            as_counts(raw, **{**options, name: None})
    with pytest.warns(DataWarning, match="1 suppressed.*1 negative.*sorted.*added 1.*filled 2"):
        clean = as_counts(raw, **options)
    assert_allclose(clean, [2, np.nan, np.nan, 0, 0, 7])
    assert (clean.index.freqstr, len(clean.attrs["changes"])) == ("D", 5)
    assert as_counts(Y).attrs["changes"] == []
    assert as_counts(Y).equals(Y)


@pytest.mark.filterwarnings("ignore::skcount.DataWarning")
def test_as_counts_bins_times():
    events = pd.to_datetime(["2024-03-31 23:00", "2024-01-15 08:00", "2024-03-01 00:00"])
    assert as_counts(events, freq="MS").to_dict() == dated([1, 0, 2], "MS", "2024-01-01").to_dict()
    assert as_counts(events.tz_localize("Europe/Paris"), freq="D").sum() == 3
    assert as_counts(Y, freq="W-MON", repeats="sum").equals(Y.resample("W-MON").sum())
    assert as_counts(Y.to_period(), freq="M", repeats="sum").tolist() == [
        Y[:31].sum(),
        Y[31:].sum(),
    ]
    assert as_counts(
        pd.Series([1, 2], [2001, 2004]).reindex([2001, 2002, 2004]), absent="zero"
    ).tolist()[2:] == [0, 2]
    with pytest.raises(ValueError, match="freq='D'"):
        as_counts(events)
    with pytest.raises(ValueError, match="20240131, not dates"):
        as_counts(pd.Series([1, 2, 3], [20240131, 20240201, 20240202]), absent="zero")


def test_user_text_stays_text_in_html():
    name = "<script>alert(1)</script>"
    model = INGARCH(mean_columns=[name]).fit(X.rename(columns={"a": name}), Y.rename(name))
    panel = Panel(INGARCH()).fit(y=Y.to_frame(name))
    for html in (
        model.summary()._repr_html_(),
        panel.forecast(2)._repr_html_(),
        model._repr_html_(),
    ):
        assert name not in html
        assert "&lt;script&gt;" in html


def published(name, **options):
    return table(f"as_published/{name}.csv", **options)


def repaired(y, message, **options):
    with pytest.raises(ValueError, match=message):
        INGARCH().fit(y=y)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        clean = as_counts(y, **options)
    assert INGARCH(family="nbinom").fit(y=clean).converged_
    return clean


def test_files_as_they_are_published():
    us = published("cdc_covid_daily_deaths_us", skiprows=2, index_col="Date")["New Deaths"]
    assert INGARCH(family="nbinom").fit(y=us).forecast(1).index[0] == pd.Timestamp("2022-04-07")
    wyoming = published("covidtracking_wyoming_daily", index_col="date")
    assert repaired(wyoming["hospitalizedIncrease"], "negative", negative="missing").hasnans
    with pytest.warns(DataWarning, match="cumulative"):
        INGARCH().fit(y=wyoming["death"])
    florida = published("florida_deaths_daily", index_col="Date")["Deaths"]
    with pytest.raises(ValueError, match="unit"):
        as_counts(florida, absent="zero")
    florida.index = pd.to_datetime(florida.index, unit="ms")
    assert repaired(florida, "absent", freq="D", absent="zero").sum() == florida.sum()
    assert (
        repaired(
            published("scotland_icu_daily", index_col="Date")["Lothian"],
            r"'\*'",
            suppressed="missing",
        ).min()
        >= 5
    )
    denmark = published("denmark_ssi_deaths_daily", sep=";", index_col=0)
    for y in (denmark, denmark.to_numpy()[:, 0]):
        with pytest.raises(ValueError, match="total row"):
            INGARCH().fit(y=y)
    germany = published("germany_rki_deaths_by_age_weekly").set_index(["Altersgruppe", "Datum"])[
        "Todesfaelle"
    ]
    assert Panel(INGARCH(family="nbinom")).fit(y=germany).forecast(1).index[0][1] == pd.Timestamp(
        "2026-08-17"
    )
    pharmacy = published("pharmacy_sales_daily", sep=";", index_col="datum")
    with pytest.raises(ValueError, match="fractional"):
        INGARCH().fit(y=pharmacy["M01AE"])
    assert INGARCH().fit(y=pharmacy["M01AE"].round()).forecast(1).index[0] == pd.Timestamp(
        "2019-10-09"
    )


@pytest.mark.filterwarnings("ignore:as_counts")
def test_as_counts_accounts_for_absent_days_within_longer_periods():
    y, options = Y.drop(Y.index[3:20]), {"freq": "MS", "repeats": "sum"}
    with pytest.raises(ValueError, match="17 absent"):
        as_counts(y, **options)
    assert_allclose(as_counts(y, absent="missing", **options), [np.nan, Y[31:].sum()])
    assert as_counts(y, absent="zero", **options).sum() == y.sum()
    assert "only part" in as_counts(Y[:40], **options).attrs["changes"][0]


@pytest.mark.filterwarnings("ignore:as_counts")
def test_as_counts_repairs_panels():
    wide = pd.DataFrame({"a": Y + (Y.index.day == 1), "b": [2] + [0] * 59})
    long = wide.unstack()
    assert (
        as_counts(long[long > 0].sample(frac=1, random_state=0), absent="zero")
        .sort_index()
        .equals(long)
    )
    starred = wide.assign(b=with_cell("*"))
    assert as_counts(starred, suppressed="missing").isna().sum().tolist() == [0, 1]
    with pytest.raises(ValueError, match="In series 'b'"):
        as_counts(starred)


def test_a_numbered_x_beside_reordered_counts_warns():
    with pytest.warns(DataWarning, match="sorted"):
        y = as_counts(Y[::-1])
    with pytest.warns(DataWarning, match="by position"):
        INGARCH().fit(X[::-1].reset_index(drop=True), y)


def test_text_in_covariates():
    assert INGARCH().fit(X.assign(b=["2.000", "2.500"] * 30), Y).n_params_ == 5
    assert INGARCH().fit(X.assign(b=pd.Categorical(["u", "u ", "v"] * 20)), Y).n_params_ == 5
    with pytest.raises(ValueError, match="dates in the index"):
        INGARCH().fit(X.assign(b=Y.index.astype(str)), Y)
    for form in ("{:.2f} kg", "${:.2f}", "{:.0%}"):
        with pytest.raises(ValueError, match="not numbers"):
            INGARCH().fit(X.assign(b=X["b"].map(form.format)), Y)


@pytest.mark.parametrize(
    "call",
    [
        lambda: INGARCH().fit(
            pd.DataFrame({"id": [f"order {i}" for i in range(4000)]}), [1] * 4000
        ),
        lambda: as_counts(
            pd.Series(1, pd.MultiIndex.from_product([range(300), [0, 1, 10**6]])), absent="zero"
        ),
        lambda: INAR().fit(y=zinb()).update(y=[10**9]),
        lambda: INAR().fit(y=zinb()).score(y=[10**9, 1]),
    ],
    ids=["dummies", "a panel", "INAR's update", "INAR's score"],
)
def test_limits_are_checked_before_memory_is_taken(call):
    INAR().fit(y=zinb())
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit"):
            call()
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
