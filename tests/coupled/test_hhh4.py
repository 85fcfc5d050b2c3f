"""CoupledINGARCH against the fits and the scores of R's hhh4."""

import json
import re

import pytest
from epidemics import HELD_OUT, counts, geography, reference_model
from shared_data import SHARED, path

from skcount import CoupledINGARCH

PARTS = {"end": "endemic", "ar": "own", "ne": "spread"}
TERMS = {"1": "intercept", "t": "trend", "log(pop)": "population", "I((t - 208)/100)": "x_time"}


def our_name(name):
    if name == "neweights.d":
        return "decay"
    part, term, *unit = name.split(".")
    if part == "overdisp":
        return f"dispersion[{term}]"
    if wave := re.match(r"(sin|cos)\((\d+)", term):
        term = f"season_52_{wave[1]}_{int(wave[2]) // 2}"
    else:
        term = TERMS.get(term, f"x_{term}")
    return f"{PARTS[part]}_{term}" + "".join(f"[{label}]" for label in unit)


@pytest.mark.parametrize("number", range(1, 8))
def test_reference_fits(number):
    reference = json.loads(next(path("reference/hhh4").glob(f"hhh4_{number}_*")).read_text())
    model, X, y = reference_model(SHARED, number)
    table = model.fit(X, y).summary().table
    assert model.loglik_ == pytest.approx(reference["log_likelihood"], abs=1e-3)
    assert model.score() * reference["n_obs"] == pytest.approx(model.loglik_)
    theirs = {
        "dispersion" if name == "overdisp" else our_name(name): coefficient
        for name, coefficient in (reference["coefficients"] | reference["dispersion"]).items()
        if not name.startswith("-log")
    }
    assert set(table.index) == set(theirs)
    assert model.aic_ == pytest.approx(2 * len(theirs) - 2 * model.loglik_)
    unbounded = {name for name, coefficient in theirs.items() if coefficient["se"] > 1000}
    assert set(table.index[table["note"] == "not identified"]) == unbounded
    assert len(unbounded) == (3 if number == 5 else 0)
    for name in set(theirs) - unbounded:
        assert table.loc[name, "estimate"] == pytest.approx(theirs[name]["estimate"], rel=0.01)
        assert table.loc[name, "std_error"] == pytest.approx(theirs[name]["se"], rel=0.01)


@pytest.mark.parametrize("number", [8, 9])
def test_reference_fits_with_random_intercepts(number):
    """Fit 9 lets two parts' intercepts correlate and ours cannot, so it is met less closely."""
    reference = json.loads(next(path("reference/hhh4").glob(f"hhh4_{number}_*")).read_text())
    model, X, y = reference_model(SHARED, number)
    table = model.fit(X, y).summary().table
    within = 0.002 if number == 8 else 0.1
    for name, theirs in reference["coefficients"].items():
        name = name.replace("ri(iid)", "1")
        if "[" not in (ours := our_name(name)):
            assert abs(table.loc[ours, "estimate"] - theirs["estimate"]) < within * theirs["se"]
            assert table.loc[ours, "std_error"] == pytest.approx(theirs["se"], rel=within)
    effect_stds = dict(zip(model._fit.design.names, model._fit.estimate.spreads, strict=True))
    for i, part in enumerate(reference["Sigma"]["order"]):
        theirs = reference["Sigma"]["matrix"][i][i] ** 0.5
        assert effect_stds[f"{PARTS[part]}_intercept"] == pytest.approx(theirs, rel=within)


@pytest.mark.slow
def test_defaults_score_as_well_as_models_specified_by_hand():
    path("data/surveillance")
    gaps = []
    for name, (n, (theirs, _)) in HELD_OUT.items():
        y = counts(SHARED, name)
        model = CoupledINGARCH(**geography(SHARED, name), period=52).fit(y=y[:n])
        gaps.append(-model.score(y=y[n:]) - theirs)
    assert max(gaps) <= 0.01
    assert sum(gaps) < 0
