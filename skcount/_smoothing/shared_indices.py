"""The seasonal indices that a panel and its groups share, and how far series depart from them.

The panel's indices come from the sum of its series' tallies, and a group's from the sum of its
members'. ``seasonal_indices`` describes tallies and tables of factors, and j is the number of a
cycle.
"""

from collections.abc import Sequence

import numpy as np

from .._core.workers import Run
from ..kernels.records import Floats
from ..kernels.seasonal_indices import N_FOLDS
from .calendar_effects import CellTallies, has_effects, joined_tallies, regressed
from .cycles import Cycle
from .fitted_indices import sweeps_for, with_demand
from .process import Stack
from .seasonal_indices import (
    Backfitting,
    GroupIndices,
    SeasonalPrior,
    default_shapes,
    flat_prior,
    refined,
)

#: A mixture's learnt weights are shrunk towards the default ones, with the weight of this many
#: series. That keeps every weight above 0, and a few series can outweigh it.
_LEANING_SERIES = 2.0
#: EM steps for such weights. They move slowly by then, and only among near equals.
_EM_STEPS = 40
#: Noise between a panel's cycles is never taken to be below this share of that of counts. It is a
#: divisor, and cycles may agree exactly. Only its order of magnitude matters.
_LEAST_NOISE = 1e-3
#: A first sweep over the cycles only keeps each from absorbing the others in the second. One batch
#: of series in this many will do for that.
_ROUGH_STRIDE = 4
#: Groups keep their indices if those depart by this much, in the root mean square log. Half a
#: percent would not show in a forecast, and each table takes time and room.
_LEAST_DEPARTURE = 0.005


def _tallies(stack: Stack, prior: SeasonalPrior, j: int) -> Floats:
    return Backfitting(stack, prior, splits=False).tallies(j)


def _summed_tallies(stack: Stack, prior: SeasonalPrior, j: int) -> Floats:
    return _tallies(stack, prior, j).sum(axis=1, keepdims=True)


def _cell_tallies(stack: Stack, prior: SeasonalPrior, j: int) -> CellTallies:
    return Backfitting(stack, prior, splits=False).cell_tallies(j)


def _cell_totals(stack: Stack, prior: SeasonalPrior, j: int) -> CellTallies:
    return _cell_tallies(stack, prior, j).total()


def follows_calendar(stacks: Sequence[Stack], prior: SeasonalPrior, j: int) -> bool:
    """Whether the series' total, less the cycles before it, shows any effect of a regression."""
    terms, totals = prior.cycles[j].terms, []
    assert terms is not None
    for stack in stacks:
        fit = Backfitting(stack, prior, splits=False)
        for shorter in range(j):
            fit.improve(shorter)
        totals.append(fit.cell_tallies(j).total())
    return has_effects(terms, joined_tallies(totals))


def _evidence(stack: Stack, prior: SeasonalPrior) -> list[Floats]:
    """For each cycle, the evidence of a stack's series for each strength of shrinkage."""
    fit = Backfitting(with_demand(stack, prior), prior)
    for _ in range(sweeps_for(prior, alone=False)):
        fit.sweep()
    return fit.evidence


def _noise(tallies: Floats) -> float:
    """The variance of summed tallies between folds, over that of Poisson counts.

    Series share shocks, so their sum is noisier than it would be if they were independent.
    """
    observed, expected = tallies.swapaxes(1, 2)
    whole = np.maximum(expected.sum(axis=0), 1e-300)
    fitted = expected * (observed.sum(axis=0) / whole)
    variance = (fitted * (1.0 - expected / whole)).sum()
    return max(((observed - fitted) ** 2).sum() / max(variance, 1e-300), _LEAST_NOISE)


def mixture_weights(evidence: Floats, default: Floats) -> Floats:
    """The share of series that each option suits, by EM.

    ``evidence`` has log-likelihoods, as (series, options). ``default`` has the shares that the
    result starts from, and is shrunk towards.
    """
    likelihood = np.exp(evidence - evidence.max(axis=1, keepdims=True))
    weights = default
    for _ in range(_EM_STEPS):
        # Without BLAS, whose rounding can change with its number of threads.
        inverse = 1.0 / np.einsum("ij,j->i", likelihood, weights)
        suited = weights * np.einsum("i,ij->j", inverse, likelihood)
        weights = (suited + _LEANING_SERIES * default) / (len(evidence) + _LEANING_SERIES)
    return weights


def _learnt_shapes(cycle: Cycle, evidence: Floats) -> Floats:
    """A cycle's entry in ``SeasonalPrior.shapes``, learnt from its series' evidence.

    That is (widths, series, shapes), or for a regression (series, terms, scales).
    """
    if cycle.terms is None:
        return np.array(list(map(mixture_weights, evidence, default_shapes(cycle))))
    by_block = []
    for block, default in enumerate(default_shapes(cycle)):
        of_block = evidence[:, cycle.terms.blocks == block].reshape(-1, default.size)
        by_block.append(mixture_weights(of_block[of_block.any(axis=1)], default))
    return np.array(by_block)


def _with_group_regressions(
    many: Sequence[Stack], prior: SeasonalPrior, n_groups: Sequence[int], j: int, run: Run
) -> SeasonalPrior:
    """As ``_with_groups``, for a regression on the calendar."""
    cycle, terms = prior.cycles[j], prior.cycles[j].terms
    assert terms is not None
    attributes = np.concatenate([stack.by_series.attributes for stack in many])
    firsts = np.cumsum([0, *(stack.n_series for stack in many[:-1])])
    parts = zip(run(_cell_tallies, [(stack, prior, j) for stack in many]), firsts, strict=True)
    tallies = joined_tallies([part._replace(units=part.units + first) for part, first in parts])
    design = terms.design(tallies.cells)
    for feature in np.flatnonzero(n_groups).tolist():
        so_far = np.log(prior.starts(j, attributes)[:, N_FOLDS])
        factors = np.exp(design.log_factors(so_far, tallies.units, tallies.borrowed))
        groups = attributes[:, feature].astype(np.int64) % (n_groups[feature] + 1)
        sums = tallies._replace(expected=tallies.expected * factors).summed(groups)
        sums = sums.take(np.flatnonzero(sums.units < n_groups[feature])).as_poisson()
        sums = (
            sums.without_borrowed_terms()
        )  # Shares have bounds, which a sum of departures would pass.
        flat = np.ones((n_groups[feature] + 1, N_FOLDS + 1, cycle.size))
        evidence = regressed(terms, sums, flat[:, -1:], default_shapes(cycle))[1]
        departures = regressed(terms, sums, flat, _learnt_shapes(cycle, evidence))[0]
        group = GroupIndices(j, feature, departures)
        if np.mean(np.log(group.of_series(attributes)[:, N_FOLDS]) ** 2) > _LEAST_DEPARTURE**2:
            prior = prior._replace(groups=(*prior.groups, group))
    return prior


def _with_groups(
    many: Sequence[Stack], prior: SeasonalPrior, n_groups: Sequence[int], j: int, run: Run
) -> SeasonalPrior:
    """The prior with the groups' departures from the panel's indices of cycle j.

    Each attribute in turn is fitted to what the earlier ones leave. Its groups are shrunk as series
    are: a first fit shows how far they depart, and a second uses that. An attribute whose groups
    hardly depart is left out.
    """
    cycle, flat = prior.cycles[j], flat_prior([prior.cycles[j]], prior.effects)
    attributes = np.concatenate([stack.by_series.attributes for stack in many])
    tallies = np.concatenate(run(_tallies, [(stack, prior, j) for stack in many]), axis=1)
    tallies[1] *= prior.shared[j][N_FOLDS]
    for feature in np.flatnonzero(n_groups).tolist():
        sums = np.zeros((2, n_groups[feature] + 1, N_FOLDS, cycle.size))
        np.add.at(
            sums.swapaxes(0, 1), attributes[:, feature].astype(np.int64), tallies.swapaxes(0, 1)
        )
        sums[:, -1] = 0.0
        sums /= max(_noise(sums), 1.0)
        ordinary = np.ones((sums.shape[1], cycle.size))
        evidence = refined(cycle, sums, flat.shared[0], flat.shapes[0], ordinary)[1]
        shapes = _learnt_shapes(cycle, evidence[:, :-1])
        group = GroupIndices(j, feature, refined(cycle, sums, flat.shared[0], shapes, ordinary)[0])
        whole = group.of_series(attributes)[:, N_FOLDS]
        if np.mean(np.log(whole) ** 2) > _LEAST_DEPARTURE**2:
            prior = prior._replace(groups=(*prior.groups, group))
            tallies[1] *= whole[:, None]
    return prior


def learn_indices(
    many: Sequence[Stack],
    few: Sequence[Stack],
    prior: SeasonalPrior,
    n_groups: Sequence[int],
    run: Run,
) -> SeasonalPrior:
    """Learn the seasonal indices of a panel and its groups, and how far its series depart.

    The indices come from the ``many`` series, in two sweeps. The strength of shrinkage needs a fit
    to each series, and so comes from the ``few``. ``n_groups`` has each feature's number of groups,
    which is 0 for a slope.
    """
    if not prior.cycles:
        return prior
    many = run(with_demand, [(stack, prior) for stack in many])
    flat = prior
    ordinary = [np.ones((1, cycle.size)) for cycle in prior.cycles]
    for stacks in (many[::_ROUGH_STRIDE], many):
        for j, cycle in enumerate(prior.cycles):
            calls, start = [(stack, prior, j) for stack in stacks], flat.shared[j][None]
            if cycle.terms is None:
                tallies = np.sum(run(_summed_tallies, calls), axis=0)
                tallies /= _noise(tallies)
                factors = refined(cycle, tallies, start, flat.shapes[j], ordinary[j])[0]
            else:
                total = joined_tallies(run(_cell_totals, calls)).total().as_poisson()
                factors = regressed(cycle.terms, total, start, flat.shapes[j])[0]
            prior = prior._replace(shared=(*prior.shared[:j], factors[0], *prior.shared[j + 1 :]))
    for j, cycle in enumerate(prior.cycles if any(n_groups) else ()):
        with_groups = _with_groups if cycle.terms is None else _with_group_regressions
        prior = with_groups(many, prior, n_groups, j, run)
    by_stack = run(_evidence, [(stack, prior) for stack in few])
    shapes = [
        _learnt_shapes(cycle, np.concatenate(parts, axis=1 if cycle.terms is None else 0))
        for cycle, *parts in zip(prior.cycles, *by_stack, strict=True)
    ]
    return prior._replace(shapes=tuple(shapes))
