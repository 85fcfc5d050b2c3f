"""How the mean count of a model with lags responds to a change in its covariates."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from .._core.mixtures import EXPLODED
from .._core.protocols import Change, Responses
from .._data.placing import Record
from ..kernels.families import is_bounded, needs_sum
from ..kernels.records import SCALE, Bools, Floats
from .design import Design
from .process import Process, process_of
from .steady_state import Means, SteadyState

#: An effect is simulated from ``N_COUNTS`` counts, which leave an error of under 1% of it. Its
#: gradient in the parameters is simulated from far fewer. That only sets the width of an interval,
#: for which an error of 3% is tolerable.
N_COUNTS, _N_COUNTS_FOR_GRADIENT = 200_000, 3_000


def coefficients(process: Process) -> Floats:
    """The coefficients of the count part's covariates, and then of its Fourier terms."""
    return process.params[process.model.x_at : process.layout.n_mean]


def multiplies(process: Process) -> Bools:
    """Which of the count part's terms multiply the intensity, and do not add to it."""
    return (process.model.effects == SCALE) | process.layout.link.is_multiplicative


def _are_proportional(design: Design, process: Process) -> bool:
    """Whether each covariate multiplies the mean by the exponential of its term, now and later."""
    model, spec = process.model, design.layout.spec
    is_distorted = model.hurdle or needs_sum(process.family) or is_bounded(process.family)
    if is_distorted or process.zeros_persist or (spec.thinning and spec.obs_lags):
        return False
    effects = set(spec.effects[: len(design.roles.mean)])
    if not design.layout.link.is_multiplicative:
        return effects <= {"scale"} and (design.layout.link.is_linear or not spec.obs_lags)
    return not spec.obs_lags and not (spec.mean_lags and "internal" in effects)


def _immediate_mean(process: Process, before: Means, sizes: Floats) -> float:
    """The mean count on the first row after the terms change by ``sizes``.

    That row's past is still the steady state ``before``, so the change has not met the lags yet.
    """
    link, is_scale = process.layout.link, process.model.effects == SCALE
    terms = coefficients(process) * sizes
    predictor = link.inverse(before.lam / before.factor) + terms[~is_scale].sum()
    factor = before.factor * np.exp(terms[is_scale].sum())
    return before.mean_at(factor * link.intensity(predictor))


def responses_of(
    design: Design, process: Process, state: Floats, record: Record, changes: Sequence[Change]
) -> Responses | None:
    """As ``SeriesFit.responses``. Each change starts from the steady state.

    The immediate response compares the first changed row with the steady state before the change.
    The long-run response compares the steady states after and before it, and is NaN if there is no
    steady state or the mean explodes. A response is a log ratio if all the changed terms multiply
    the intensity, and otherwise a difference.

    Returns None if every response is simply the exponential of a coefficient times the change.
    """
    if _are_proportional(design, process):
        return None
    steady, terms = SteadyState(design, process, state, record), design.roles.mean

    def by_term(values: Floats) -> Floats:
        """For the count part's covariates, with zeros for its Fourier terms."""
        return np.append(values[terms], np.zeros(len(steady.rows.x) - len(terms)))

    sizes = [by_term(change.sizes) for change in changes]
    starts = [tuple(by_term(change.start - record.means)) for change in changes]
    is_ratio = np.array([multiplies(process)[size != 0.0].all() for size in sizes])

    def evaluated(params: Floats, n_counts: int) -> tuple[Floats, Floats]:
        nearby = process_of(design.layout, params)
        means_at = steady.at(nearby, n_counts)

        @cache  # Most changes have the same start.
        def settled(start: tuple[float, ...]) -> Means:
            return means_at(steady.rows.x + np.array(start)[:, None])

        baselines, after = np.empty(len(changes)), np.full((len(changes), 2), np.nan)
        for i, (start, size) in enumerate(zip(starts, sizes, strict=True)):
            baselines[i] = settled(start).mean
            if not (coefficients(nearby) * size).any():  # Rounding must not make an effect.
                after[i] = baselines[i]
                continue
            after[i, 0] = _immediate_mean(nearby, settled(start), size)
            if steady.exists:
                long_run_mean = means_at(steady.rows.x + (start + size)[:, None]).mean
                after[i, 1] = long_run_mean if long_run_mean < EXPLODED else np.nan
        ratios, differences = np.log(after / baselines[:, None]), after - baselines[:, None]
        return np.where(is_ratio[:, None], ratios, differences), baselines

    values, baselines = evaluated(process.params, N_COUNTS)
    return Responses(
        is_ratio, values, lambda params: evaluated(params, _N_COUNTS_FOR_GRADIENT)[0], baselines
    )
