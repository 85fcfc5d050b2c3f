"""Series start from their peers, on simulated panels whose groups are known."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import skcount
from skcount import INGARCH, AutoINGARCH, Panel

DAYS = pd.date_range("2024-01-01", periods=140)
RNG = np.random.default_rng(0)
ITEMS = pd.DataFrame(
    {
        "kind": ["tool", "toy"] * 24,
        "store": np.repeat([7, 3, 9, 5], 12),
        "size": RNG.uniform(1, 4, 48),
    },
    [f"i{k}" for k in range(48)],
)
IS_TOY = (ITEMS["kind"] == "toy").to_numpy()
#: Toys sell five times as much, peak on Saturdays and answer to promotions. Store 9 sells double.
LEVELS = 2 * np.where(IS_TOY, 5, 1) * np.where(ITEMS["store"] == 9, 2, 1) * ITEMS["size"].to_numpy()
PROMOTED = pd.DataFrame(RNG.random((140, 48)) < 0.2, DAYS, ITEMS.index)
SATURDAYS = np.where((DAYS.day_of_week == 5)[:, None] & IS_TOY, 2, 1)
MEANS = LEVELS * SATURDAYS * (1 + 2 * (PROMOTED & IS_TOY))
SALES = pd.DataFrame(RNG.poisson(MEANS), DAYS, ITEMS.index)[:126]
NEW = ITEMS.index[[0, 13, 24, 25, 47]]
BLANK = pd.DataFrame(np.nan, DAYS[:126], NEW)
X = PROMOTED.unstack().to_frame("promoted")


def launched(table, covariates=X, **more):
    model = Panel(AutoINGARCH(), attributes=table).fit(covariates, SALES.drop(columns=NEW))
    with pytest.warns(skcount.DataWarning, match="panel's prior"):
        return model.update(covariates, BLANK, **more)


def means_of(model, covariates=X):
    return model.forecast(14, covariates).mean().unstack(0)[NEW]


@pytest.fixture(scope="module")
def model():
    return launched(ITEMS)


def test_a_new_item_gets_its_peers_level_seasons_and_effects(model):
    assert_allclose(means_of(model), MEANS[NEW][126:], rtol=0.3)
    assert_allclose(
        model.params_.loc[NEW, "x_promoted"], [0, np.log(3), 0, np.log(3), np.log(3)], atol=0.1
    )


def test_an_item_leaves_peers_that_its_counts_deny():
    sales = SALES.assign(i0=np.random.default_rng(1).poisson(60 * SATURDAYS[:126, 1]))
    means = Panel(AutoINGARCH(), attributes=ITEMS).fit(X, sales).forecast(7, X).mean()["i0"]
    assert_allclose(means, 60 * SATURDAYS[126:133, 1], rtol=0.15)


@pytest.mark.slow
def test_attributes_that_mean_nothing_cost_next_to_nothing():
    shuffled = ITEMS.set_axis(np.random.default_rng(2).permutation(ITEMS.index))
    errors = [
        (
            Panel(AutoINGARCH(), attributes=table).fit(X, SALES).forecast(14, X).mean().unstack(0)
            / MEANS[126:]
            - 1
        )
        .abs()
        .mean(axis=None)
        for table in (shuffled, None)
    ]
    assert errors[0] < 1.1 * errors[1]


def test_rows_may_come_late_and_in_any_form_or_order(model):
    expected = means_of(model)
    late = launched(ITEMS.drop(index=NEW)[::-1], attributes=ITEMS.loc[NEW])
    assert_frame_equal(means_of(late), expected)
    table = ITEMS.rename_axis("unique_id").reset_index()
    assert_frame_equal(means_of(launched(pl.DataFrame(table.to_dict("list")))), expected)


def test_constant_columns_of_x_are_attributes(model):
    both = X.join(ITEMS.rename_axis("item"), on=X.index.get_level_values(0)).drop(
        columns="key_0", errors="ignore"
    )
    assert_allclose(means_of(launched(None, both), both), means_of(model), rtol=0.05)


def test_an_unseen_group_starts_between_the_others_and_wider(model):
    attributes = ITEMS.assign(kind=ITEMS["kind"].mask(ITEMS.index == "i0", "game"))
    forecast = launched(attributes).forecast(1, X)
    mean, variance = forecast.mean()["i0"].item(), forecast.var()["i0"].item()
    assert LEVELS[0] < mean < 5 * LEVELS[0]
    assert (variance - mean) / mean**2 > 0.3


def test_a_saved_panel_still_knows_the_items_to_come(tmp_path):
    attributes = ITEMS.astype({"store": "category"}).assign(size=ITEMS["size"].mask(IS_TOY))
    model = Panel(AutoINGARCH(), attributes=attributes).fit(y=SALES.drop(columns=NEW))
    skcount.save(model, tmp_path / "panel.json")
    loaded = skcount.load(tmp_path / "panel.json")
    assert_frame_equal(loaded.attributes, attributes)
    with pytest.warns(skcount.DataWarning, match="panel's prior"):
        assert_series_equal(
            *(panel.update(y=BLANK).forecast(7).mean() for panel in (loaded, model))
        )


def test_a_new_item_without_the_panels_covariates_is_told_of():
    model = Panel(AutoINGARCH()).fit(X, SALES.iloc[:40, 1:5])
    with pytest.warns(skcount.DataWarning) as caught:
        model.update(y=BLANK)
    assert "came without X" in str(caught[0].message)


def test_faults_are_named(model):
    with pytest.raises(ValueError, match="no row for any"):
        Panel(AutoINGARCH(), attributes=ITEMS.reset_index()).fit(y=SALES)
    with pytest.raises(ValueError, match="two rows for 'i0'"):
        Panel(AutoINGARCH(), attributes=pd.concat([ITEMS, ITEMS])).fit(y=SALES)
    with pytest.raises(ValueError, match="shared prior"):
        Panel(INGARCH(), attributes=ITEMS).fit(y=SALES)
    with pytest.warns(skcount.DataWarning, match="no row for 1 series: 'i0'"):
        Panel(AutoINGARCH(), attributes=ITEMS[1:]).fit(y=SALES.iloc[:30, :4])
    with pytest.raises(ValueError, match="without the attribute 'colour'"):
        model.update(X, SALES[-1:].drop(columns=NEW), attributes=ITEMS.assign(colour="red"))
    with pytest.raises(ValueError, match="differ from those"):
        model.update(X, SALES[-1:].drop(columns=NEW), attributes=ITEMS.assign(kind="toy"))
