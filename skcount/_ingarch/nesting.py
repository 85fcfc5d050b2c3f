"""Whether one model nests another, and which parameters the smaller one puts on their bounds."""

import numpy as np

from ..kernels import records
from .design import Design
from .fitted import IngarchFit, LagModel

#: The default floor of a sinusoid, which only keeps its zero probability off 0.
_NO_FLOOR = 1e-4


def _held(fit: IngarchFit) -> dict[str, float]:
    """Each parameter's fixed value, or NaN."""
    held = dict(zip(fit.design.layout.names, fit.held.tolist(), strict=True))
    zeros = fit.design.layout.spec.zeros
    if zeros is not None and "zero_sin" in held:
        held.setdefault("zero_floor", zeros.floor)  # A given floor is a fixed one.
    elif "zero_prob" in held:
        held["zero_floor"] = held["zero_prob"]  # A constant is a sinusoid with no height.
    return held


def _value_in(held: dict[str, float], name: str) -> float:
    """What a smaller model makes of a larger one's parameter: 0 if it lacks it, NaN if free."""
    stem = name.partition("[")[0]
    for alias in (name, stem, f"{stem}[1]"):
        if alias in held:
            return held[alias]
    return 0.0


def not_nested(small: LagModel, large: LagModel) -> str:
    """Why the small model is no special case of the large one; empty if it is."""
    null, alt = small.spec, large.spec
    if small.fit.n_free >= large.fit.n_free:
        return "it has at least as many free parameters"
    same_exposure = small.design.settings.exposure == large.design.settings.exposure
    if null.kind != alt.kind or not same_exposure:
        return "the models differ in kind, link, init or exposure"
    if null.family not in (alt.family_traits.without_dispersion, alt.family):
        return "its family is another"
    if not (set(null.obs_lags) <= set(alt.obs_lags) and set(null.mean_lags) <= set(alt.mean_lags)):
        return "it has other lags"
    effects = dict(zip(alt.covariates, alt.effects, strict=True))
    for name, effect in zip(null.covariates, null.effects, strict=True):
        if name not in effects:
            return f"it has other covariates, such as {name!r} (see mean_columns)"
        if effects[name] != effect:
            return f"it has other covariates, since {name!r} has another kind of effect"
    if null.period > 1 and (alt.period % null.period or not set(null.varying) <= set(alt.varying)):
        return "its seasons are others"
    if not _zeros_nested(small.design, large.design):
        return "its zero form is of another kind"
    held = _held(small.fit)
    fixed = _held(large.fit)
    if null.zeros is None or alt.zeros is None or "zero_sin" not in alt.zeros.names:
        fixed.pop("zero_floor", None)
    for name, value in fixed.items():
        if not np.isnan(value) and _value_in(held, name) != value:
            return "the alternative fixes what it does not"
    return _other_values(small, large)


def _zeros_nested(small: Design, large: Design) -> bool:
    """Whether the small model's zero form, or its lack of one, is a case of the large model's."""
    null, alt = small.layout.spec.zeros, large.layout.spec.zeros
    if null is None:  # A sinusoid with no height leaves its floor, which may be as good as none.
        return alt is None or (not alt.hurdle and alt.floor <= _NO_FLOOR)
    if alt is None or null.hurdle != alt.hurdle:
        return False
    if null.names == ("zero_prob",):
        return "zero_sin" not in alt.names or "zero_floor" in alt.names
    forms = small.settings.zero_form, large.settings.zero_form
    if not set(null.names) <= set(alt.names) or type(forms[0]) is not type(forms[1]):
        return False
    same_clock = getattr(forms[0], "clock", None) == getattr(forms[1], "clock", None)
    if not same_clock or null.longest_run != alt.longest_run:
        return False
    cycle, longer = (getattr(form, "period", None) for form in forms)
    if cycle is None or cycle == longer:
        return True
    return null.link == records.LINEAR and longer is not None and longer % cycle == 0


def _other_values(small: LagModel, large: LagModel) -> str:
    """Why the models' covariates differ, though their names agree; empty if they do not.

    Names alone do not tell covariates apart, since those of bare arrays are their positions.
    """
    in_large = dict(zip(large.design.roles.names, large.record.training.x.T, strict=True))
    for name, values in zip(small.design.roles.names, small.record.training.x.T, strict=True):
        if name in in_large and not np.allclose(values, in_large[name], atol=0.0):
            return f"its covariate {name!r} has other values"
    return ""


def parameters_on_bounds(small: IngarchFit, large: IngarchFit) -> int | None:
    """How many tested parameters the null puts on a bound; None if some lose their meaning."""
    if _loses_meaning(small, large):
        return None
    held = _held(small)
    layout = large.design.layout
    count = 0
    for name, fixed, bounds in zip(layout.names, large.held, layout.domain.T, strict=True):
        if np.isnan(fixed) and _value_in(held, name) in bounds:
            count += 1
    return count


def _loses_meaning(small: IngarchFit, large: IngarchFit) -> bool:
    """Whether some parameter of the alternative has no effect under the null."""
    null, alt = small.design.layout.spec, large.design.layout.spec
    obs = [value for name, value in _held(small).items() if name.startswith("obs_")]
    if alt.mean_lags and all(value == 0.0 for value in obs):
        return True  # Feedback has nothing to remember.
    if len(alt.obs_lags) > len(null.obs_lags) and len(alt.mean_lags) > len(null.mean_lags) > 0:
        return True  # A factor common to both lag polynomials cancels.
    if alt.zeros is None or alt.zeros.link == records.LINEAR:
        return False
    # A sinusoid of no height has no phase.
    return null.zeros is None or null.zeros.link != alt.zeros.link
