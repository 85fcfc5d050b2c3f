"""Whether one fitted model is a special case of another, and whether it lies on a boundary."""

import numpy as np

from ..kernels import records
from ..kernels.families import FAMILIES
from .design import Design
from .member import IngarchFit, LagModel

#: The default floor of a sinusoid, which only keeps its zero probability off 0.
_NO_FLOOR = 1e-4


def _held(member: IngarchFit) -> dict[str, float]:
    """Each parameter's fixed value, or NaN."""
    held = dict(zip(member.design.layout.names, member.held.tolist(), strict=True))
    zeros = member.design.layout.spec.zeros
    if zeros is not None and "zero_sin" in held:
        held.setdefault("zero_floor", zeros.floor)  # A given floor is a fixed one.
    elif "zero_prob" in held:
        held["zero_floor"] = held["zero_prob"]  # A constant is a sinusoid with no height.
    return held


def _value_in(held: dict[str, float], name: str) -> float:
    """What a smaller model makes of a larger one's parameter: 0 if it lacks it, NaN if free."""
    stem = name.partition("[")[0]
    for own in (name, stem, f"{stem}[1]"):
        if own in held:
            return held[own]
    return 0.0


def not_nested(small: LagModel, large: LagModel) -> str:
    """Why the small model is no special case of the large one; empty if it is."""
    a, b = small.spec, large.spec
    if small.fit.n_free >= large.fit.n_free:
        return "it has at least as many free parameters"
    same_exposure = small.design.settings.exposure == large.design.settings.exposure
    if (a.thinning, a.link, a.init) != (b.thinning, b.link, b.init) or not same_exposure:
        return "the models differ in kind, link, init or exposure"
    if a.family not in (FAMILIES[b.family].without_dispersion, b.family):
        return "its family is another"
    if not (set(a.obs_lags) <= set(b.obs_lags) and set(a.mean_lags) <= set(b.mean_lags)):
        return "it has other lags"
    effects = dict(zip(b.covariates, b.effects, strict=True))
    if [effects.get(name) for name in a.covariates] != list(a.effects):
        return "it has other covariates"
    if a.period > 1 and (b.period % a.period or not set(a.varying) <= set(b.varying)):
        return "its seasons are others"
    if not _zeros_nested(small.design, large.design):
        return "its zero form is another"
    held = _held(small.fit)
    fixed = _held(large.fit)
    if a.zeros is None or b.zeros is None or "zero_sin" not in b.zeros.names:
        fixed.pop("zero_floor", None)
    for name, value in fixed.items():
        if not np.isnan(value) and _value_in(held, name) != value:
            return "the alternative fixes what it does not"
    return _other_values(small, large)


def _zeros_nested(small: Design, large: Design) -> bool:
    a, b = small.layout.spec.zeros, large.layout.spec.zeros
    if a is None:  # A sinusoid with no height leaves its floor, which may be as good as none.
        return b is None or (not b.hurdle and b.floor <= _NO_FLOOR)
    if b is None or a.hurdle != b.hurdle:
        return False
    if a.names == ("zero_prob",):
        return "zero_sin" not in b.names or "zero_floor" in b.names
    forms = small.settings.zero_form, large.settings.zero_form
    if not set(a.names) <= set(b.names) or type(forms[0]) is not type(forms[1]):
        return False
    same_clock = getattr(forms[0], "clock", None) == getattr(forms[1], "clock", None)
    if not same_clock or a.longest_run != b.longest_run:
        return False
    cycle, longer = (getattr(form, "period", None) for form in forms)
    if cycle is None or cycle == longer:
        return True
    return a.link == records.LINEAR and longer is not None and longer % cycle == 0


def _other_values(small: LagModel, large: LagModel) -> str:
    """Names alone do not tell covariates apart: those of bare arrays are their positions."""
    theirs = dict(zip(large.design.roles.names, large.record.training.x.T, strict=True))
    for name, values in zip(small.design.roles.names, small.record.training.x.T, strict=True):
        if name in theirs and not np.allclose(values, theirs[name], atol=0.0):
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
    a, b = small.design.layout.spec, large.design.layout.spec
    obs = [value for name, value in _held(small).items() if name.startswith("obs_")]
    if b.mean_lags and all(value == 0.0 for value in obs):
        return True  # Feedback has nothing to remember.
    if len(b.obs_lags) > len(a.obs_lags) and len(b.mean_lags) > len(a.mean_lags) > 0:
        return True  # A factor common to both lag polynomials cancels.
    if b.zeros is None or b.zeros.link == records.LINEAR:
        return False
    return a.zeros is None or a.zeros.link != b.zeros.link  # A wave of no height has no phase.
