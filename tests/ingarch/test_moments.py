"""Theoretical moments, against exact values and long simulations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import DYNAMICS
from scipy import stats

from skcount import INAR, INGARCH, ModelWarning, PeriodicINGARCH
from skcount.zeros import ConstantZeros, PeriodicZeros, SinusoidalZeros


def by_season(**values):
    return {
        f"{name}[{s + 1}]": value
        for name, per_season in values.items()
        for s, value in enumerate(per_season)
    }


MODEL_1 = by_season(
    intercept=(2.5, 1, 2, 3),
    obs_1=(0.5, 0.6, 0.45, 0.4),
    mean_1=(0.1, 0.3, 0.4, 0.2),
    zero_prob=(0.1, 0.4, 0.5, 0.35),
)


def test_the_periodic_papers_first_model():
    model = PeriodicINGARCH(4, zero_inflation=PeriodicZeros(4), fixed=MODEL_1)
    exact = [
        [4.208680, 2.956861, 2.650914, 3.328475],
        [8.767454, 11.394337, 11.649357, 10.812979],
        [0.696032, 1.104459, 1.260157, 0.791474],
        [3.560428, 3.862048, 4.212960, 3.199065],
        [5.002553, 3.622603, 3.085485, 3.285076],
        [1.933141, 2.801430, 2.022620, 1.604452],
    ]
    assert_allclose(
        [*model.moments().T.to_numpy(), model.autocovariance(1), model.autocovariance(2)],
        exact,
        atol=1e-6,
        rtol=0,
    )


MODELS = {
    "NB (1,1)": INGARCH(
        family="nbinom",
        zero_inflation=ConstantZeros(),
        fixed={**DYNAMICS, "dispersion": 0.1, "zero_prob": 0.2},
    ),
    "NB1, sinusoid": INGARCH(
        family="nbinom1",
        zero_inflation=SinusoidalZeros(3),
        fixed={**DYNAMICS, "dispersion": 1, "zero_sin": 0.2, "zero_cos": 0.1},
    ),
    "GP": INGARCH(family="genpoisson", fixed={**DYNAMICS, "dispersion": 0.4}),
    "periodic NB (2,3)": PeriodicINGARCH(
        2,
        2,
        [1, 3],
        family="nbinom",
        zero_inflation=PeriodicZeros(2),
        fixed={
            **by_season(
                intercept=(1, 3),
                obs_1=(0.5, 0.1),
                obs_2=(0.1, 0.3),
                mean_3=(0.0, 0.3),
                zero_prob=(0.1, 0.4),
            ),
            "mean_1": 0.2,
            "dispersion": 0.2,
        },
    ),
    "PINAR(1)": INAR(
        period=2,
        family="nbinom",
        zero_inflation=ConstantZeros(),
        fixed={
            **by_season(thinning_1=(0.7, 0.2), innovation_mean=(1, 4)),
            "dispersion": 0.3,
            "zero_prob": 0.3,
        },
    ),
    "INAR(2)": INAR(2, fixed={"thinning_1": 0.3, "thinning_2": 0.4, "innovation_mean": 2}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Moments above the second")
@pytest.mark.parametrize("name", MODELS)
def test_moments_agree_with_a_long_simulation(name):
    model, y = MODELS[name], MODELS[name].simulate(3_000_000, random_state=0)[0]
    table = model.moments()
    period = len(table)
    seasons = y.reshape(-1, period)
    assert_allclose(table["mean"], seasons.mean(axis=0), rtol=0.005)
    assert_allclose(table["variance"], seasons.var(axis=0), rtol=0.015)
    assert table["skewness"].isna().all() == (name in ("GP", "periodic NB (2,3)", "INAR(2)"))
    if table["skewness"].notna().all():
        assert_allclose(table["skewness"], stats.skew(seasons), rtol=0.03)
        assert_allclose(table["kurtosis"], stats.kurtosis(seasons, fisher=False), rtol=0.05)
    for lag in (1, 2, 5):
        observed = [
            np.corrcoef(current, earlier)[0, 1]
            for current, earlier in zip(
                seasons.T, np.roll(y, lag).reshape(-1, period).T, strict=True
            )
        ]
        assert_allclose(model.autocorrelation(lag), observed, atol=0.006)


def test_moments_of_the_intensity_and_of_order_five():
    model = PeriodicINGARCH(4, zero_inflation=PeriodicZeros(4), fixed=MODEL_1)
    y = model.simulate(1_000_000, random_state=0)[0]
    table, second, fifth = (
        model.moments("intensity"),
        model.autocovariance(2, "intensity"),
        model.raw_moment(5),
    )
    lam = (
        (model.fit(y=y).one_step().mean() / (1 - model.zero_probability()))
        .to_numpy()
        .reshape(-1, 4)
    )
    assert_allclose(
        table,
        np.transpose([lam.mean(0), lam.var(0), stats.skew(lam), stats.kurtosis(lam, fisher=False)]),
        rtol=0.02,
    )
    assert second[3] == pytest.approx(np.cov(lam[:, 2], lam[:, 0])[0, 1], rel=0.02)
    assert_allclose(fifth, (y.reshape(-1, 4) ** 5.0).mean(axis=0), rtol=0.04)


def test_moments_that_do_not_exist_are_said_not_to():
    # The moment of order m exists if (1 - w) obs^m < 1.
    model = INGARCH(
        1, 0, zero_inflation=ConstantZeros(), fixed={"intercept": 1, "obs_1": 1.3, "zero_prob": 0.5}
    )
    assert [model.moment_exists(m) for m in (1, 2, 3, 4)] == [True, True, False, False]
    with pytest.warns(ModelWarning, match="order 3 does not exist"):
        assert np.isinf(model.moments().loc[1]).tolist() == [False, False, True, True]
    with pytest.raises(ValueError, match="variance does not exist"):
        model.set_params(fixed={**model.fixed, "obs_1": 1.5}).autocovariance(1)
    with pytest.raises(ValueError, match="mean does not exist"):
        model.set_params(fixed={**model.fixed, "obs_1": 2.1}).moments()
    with pytest.raises(ValueError, match="no formula with the log link"):
        INGARCH(link="log", fixed=DYNAMICS).moments()
    with pytest.raises(ValueError, match=r"fixed.*mean_1"):
        INGARCH(fixed={"intercept": 1, "obs_1": 0.2}).moments()


def test_an_unfitted_model_starts_stationary_or_from_zero():
    fixed = {"intercept": 1, "obs_1": 0.5, "mean_1": 0.4}
    first = INGARCH(fixed=fixed).simulate(1, n_paths=20_000, random_state=0)
    assert (first.mean(), first.var()) == pytest.approx(
        tuple(INGARCH(fixed=fixed).moments().iloc[0, :2]), rel=0.04
    )
    assert INGARCH(fixed=fixed, init="zero").simulate(
        1, n_paths=20_000, random_state=0
    ).mean() == pytest.approx(1, rel=0.03)
