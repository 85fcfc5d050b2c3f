"""The models that a model nests, and how their estimates carry over to it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..kernels import records
from ..kernels.families import FAMILIES
from ..kernels.records import Floats
from .layout import Layout, Spec, ZeroSpec


def without_seasons(spec: Spec) -> Spec:
    return replace(spec, period=1, varying=())


def simpler(spec: Spec) -> Iterator[Spec]:
    """The models one step below: a lag fewer, no dispersion, or plainer zeros."""
    for kind in ("obs_lags", "mean_lags"):
        lags = getattr(spec, kind)
        if len(lags) > 1:  # Long lists of lags step down to their first two at once.
            yield replace(spec, **{kind: lags[: min(len(lags) - 1, 2)]})
    if len(spec.mean_lags) == 1:
        yield replace(spec, mean_lags=())
    elif len(spec.obs_lags) == 1 and not spec.mean_lags and not spec.thinning:
        yield replace(spec, obs_lags=())
    if (plainer := FAMILIES[spec.family].without_dispersion) != spec.family:
        yield replace(spec, family=plainer)
    zeros = spec.zeros
    if zeros is None or zeros.link == records.GIVEN:
        return
    if zeros.names != ("zero_prob",):
        if zeros.link != records.SQUARE or zeros.has_free_floor:
            constant = ZeroSpec(("zero_prob",), ((0.0, 1.0),), records.LINEAR, zeros.hurdle)
            yield replace(spec, zeros=constant)
    elif not zeros.hurdle:
        yield replace(spec, zeros=None)


def embed(layout: Layout, inner: Layout, theta: Floats) -> Floats:
    """The theta of a nested model, in the layout of a larger one; what it lacks is zero."""
    result = np.zeros(layout.size)
    zeros = layout.model.zeros
    for i, name in enumerate(layout.names):
        position = inner.counterpart(name)
        if position is not None:
            result[i] = theta[position]
    was_constant = inner.model.zeros.link == records.LINEAR
    if was_constant and zeros.link != records.LINEAR:
        w = max(theta[-1], 1e-14)
        if zeros.link == records.LOGISTIC:
            result[zeros.at] = math.log(w / (1.0 - w))
        else:  # A little amplitude, since none is a saddle point.
            result[zeros.at], result[zeros.floor_at] = 1e-4, w
    return result
