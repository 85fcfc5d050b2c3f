"""Reporting that varies by its own date: rounds in which reports are held back, and catching up.

A round in which reports are held back is called *thin*. It looks like a fall in cases, but for two
signs. The earlier counts, whose sizes are about known, get fewer reports too; and cases seldom drop
from their level at once. From both, a filter estimates each round's *factor* on all its reports. A
count's reported share then moves by ::

    factor * (usual + release * backlog).

``usual`` is what the chain ladder's hazard takes from the unreported part, and ``backlog`` is the
rest of what is usually reported by then. These are the two *moves*. ``release`` is the part of the
backlog that comes in, from 0 to 1. The filter keeps a probability for each pair of a factor and a
release on a grid.

A round is of one of three kinds, and each series either has the round of the whole panel or one of
its own.

- In a usual round the factor is lognormal about 1, with a variance that is learnt.
- In a thin round it lies anywhere below 1, and the youngest counts look small too.
- In a quicker round it is below 1 as well, but the youngest counts do not look small. Reporting has
  sped up, and has left less to report on the earlier counts.

Only thin rounds correct the shares. Corrections for every round would feed on each other's errors,
and the calibration allows for usual rounds. A correction is also applied only as far as later
reports bore out earlier ones: in some systems a day with few reports has few cases to report, and
nothing is held back.

An overdispersion here is a squared coefficient of variation, beyond Poisson noise. Half a case is
added to counts wherever a log or a ratio would otherwise fail at 0.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.records import Floats

#: A usual round's factor is tried at these standard deviations of its log. They cover all but 0.3%
#: of a normal, in steps of a half.
_DEVIATIONS = np.linspace(-3.0, 3.0, 13)
#: The factor of a thin or a quicker round has a uniform prior, and is tried at these values. They
#: are 17% apart. The chain ladder divides by a share, so it is the relative error that matters.
_THIN_FACTORS = np.geomspace(0.01, 0.95, 30)
#: Where the last two kinds of round lie in the grid of factors, which starts with the usual kind.
_THIN = slice(_DEVIATIONS.size, -_THIN_FACTORS.size)
_QUICKER = slice(-_THIN_FACTORS.size, None)
#: The releases that are tried, and their prior chances. A backlog mostly comes at the usual pace
#: (0), or at once (1), as after a holiday.
_RELEASES, _RELEASE_CHANCES = np.linspace(0.0, 1.0, 5), np.array([0.3, 0.1, 0.1, 0.1, 0.4])
#: The prior chance of a thin round is 7 days in a year, about as many as are holidays. Half of them
#: last another round. A quicker round is rarer.
_THIN_CHANCE, _STAYS_THIN, _QUICKER_CHANCE = 0.02, 0.5, 0.005
#: A round that is less likely than this to be thin is taken as usual. Without any evidence, the
#: prior alone would correct every nowcast a little.
_NEGLIGIBLE_CHANCE = 0.1
#: However alike or unlike series have been, a series has at least this chance of sharing the
#: panel's round, and of not sharing it. At 0, no evidence could show the one or the other.
_LEAST_CHANCE = 0.1
#: A cell counts as at most this many times its expected reports, plus a margin for chance in small
#: cells. More is a correction of one count, and says nothing of its round.
_LARGEST_RATIO, _MARGIN = 3.0, 5.0
#: Cells are taken to vary by at least 10% beyond chance, since the hazards are only estimates.
#: Until their variation is known, they are weighted as if it were about 30%. These are the squares.
_LEAST_OVERDISPERSION, _USUAL_OVERDISPERSION = 0.01, 0.1
#: The error in a share recurs in about so many cells of a round, so each counts it that often.
_CELLS_WITH_ERROR = 3.0
#: The correction of a log share is itself unsure by this part, as the usual shares are estimates.
_UNSURE_PART = 0.1
#: A new count is expected at the level of so many before it, which for daily rows hold each weekday
#: once. The reports on the ``_YOUNG_ROWS`` youngest counts are set against that level. Older ones
#: are too nearly complete to tell of a round.
_LEVEL_ROWS, _YOUNG_ROWS = 7, 5
#: The chance that cases have jumped from their level, so that it tells nothing. The young counts
#: can then favour one factor over another by at most about 100 to 1.
_JUMP_CHANCE = 0.01
#: A correction lifts no count beyond this many times the level before it. Otherwise a false one
#: would raise the reports that are expected, and make the next round seem thin too.
_LARGEST_RISE = 2.0
#: The weight of the prior belief that corrections are borne out in full. It is about the
#: information in one thin spell at 50 cases a day, so a few real spells outweigh it.
_PRIOR_INFORMATION = 50.0
#: In squared error, corrections do better than none if over half of their size is borne out. So
#: they are phased in around a half, between these two shares.
_BORNE_OUT = 0.4, 0.7
#: A correction can be checked after so many rounds, a week of daily ones, by which a backlog is in.
_SETTLING_ROUNDS = 7
#: Keeps divisions and logs finite. Only its order of magnitude matters.
_TINY = 1e-9


class Rounds(NamedTuple):
    """What some rounds brought. Each is (series, rounds, ages), from age 0."""

    before: Floats  # each count as it stood before the round; NaN unless its change is known
    added: Floats  # by the round; 0 for a downward correction
    usual_before: Floats  # the share of a count that is usually reported before the round
    usual_after: Floats


class RoundEffects(NamedTuple):
    """What the filter finds in each round, and how that changes the counts' reported shares."""

    ratios: Floats  # (series, rounds, ages): of a count's reported share to the usual one
    variances: Floats  # of those, as shares of their squares
    factors: Floats  # (series, rounds): the mean factor, with 1 for all but thin rounds
    thin_chances: Floats  # (series, rounds): that reports were held back

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "RoundEffects":
        return cls(np.ones(shape), np.zeros(shape), np.ones(shape[:2]), np.zeros(shape[:2]))


class _Variation(NamedTuple):
    """How far reports vary beyond chance, in squared coefficients of variation."""

    by_round: float
    by_cell: float
    shared: float  # the chance that a series has the panel's factor


def _weighted_reports(
    before: Floats, added: Floats, shares: Floats, moves: Floats, overdispersion: Floats | float
) -> tuple[Floats, Floats]:
    """The reports on some counts and their expected numbers, scaled to vary as Poisson counts do.

    Parameters
    ----------
    before, added : arrays whose last axis is that of ages
        As in ``Rounds``, for one round or several.
    shares : array of the same shape
        The share of each count that was reported before the round.
    moves : array with a further first axis of size 2
        The usual move of each share, and its backlog.
    overdispersion : array or float

    Returns
    -------
    reports : array with a further first axis of size 3
        The reports, those expected from the usual move, and those from the whole backlog. All are 0
        in a cell that tells nothing.
    by_chance : array
        The part of each cell's variance that is due to chance.
    """
    is_used = ~np.isnan(before) & (shares > _TINY) & (moves.sum(axis=0) > _TINY)
    growths = np.where(is_used, moves / np.maximum(shares, _TINY), 0.0)
    expected, growth = np.nan_to_num(before) * growths, growths[0] + 0.5 * growths[1]
    observed = np.minimum(added, _LARGEST_RATIO * expected.sum(axis=0) + _MARGIN)
    # The count so far is itself a sample, which makes the variance 1 + growth times the mean.
    weights = is_used / (1.0 + growth * (1.0 + overdispersion * np.nan_to_num(before)))
    return weights * np.array([observed, *expected]), weights * (1.0 + growth)


def _variation_of(rounds: Rounds) -> _Variation:
    """Estimate how reports vary, by the method of moments.

    The products of residuals in different cells of a round show the variation that the round gives
    to all its cells. Those in different series show how much of it the whole panel shares.
    """
    usual = rounds.usual_after - rounds.usual_before
    moves = np.array([usual, np.zeros(usual.shape)])  # as if no round had been thin
    (observed, expected, _), by_chance = _weighted_reports(
        rounds.before, rounds.added, rounds.usual_before, moves, _USUAL_OVERDISPERSION
    )

    def products(values: Floats) -> Floats:
        """Of each cell with itself, with those of its series and round, and with other series'."""
        sums = values, values.sum(axis=2), values.sum(axis=(0, 2))
        return np.diff([(total**2).sum() for total in sums], prepend=0.0)

    beyond_chance = products(observed - expected) - [(by_chance * expected).sum(), 0.0, 0.0]
    in_cell, in_series, in_panel = np.maximum(beyond_chance / (products(expected) + 1.0), 0.0)
    shared = np.clip(in_panel / max(in_series, _TINY), _LEAST_CHANCE, 1.0 - _LEAST_CHANCE)
    return _Variation(in_series, max(in_cell - in_series, _LEAST_OVERDISPERSION), shared)


def _part_borne_out(rounds: Rounds, ratios: Floats) -> float:
    """The part of the earlier corrections that later reports confirmed: 1 for all, 0 for none.

    It is the slope in a regression of the uncorrected chain ladder's later revisions on the
    corrections, both in logs, and is shrunk towards 1. A revision counts as at most twice its
    correction, so that no one count decides it. ``ratios`` are as in ``RoundEffects``.
    """
    n_rounds, n_ages = ratios.shape[1:]
    settled, ages = np.arange(n_rounds)[:-_SETTLING_ROUNDS, None], np.arange(n_ages)
    rounds_since = np.minimum(n_rounds - 1 - settled, n_ages - 1 - ages)
    reported = np.maximum(rounds.before + rounds.added, 0.0)
    ladders = np.log((reported + 0.5) / np.maximum(rounds.usual_after, _TINY))
    revisions = ladders[:, settled + rounds_since, ages + rounds_since] - ladders[:, settled, ages]
    corrections, reported = -np.log(ratios[:, settled, ages]), reported[:, settled, ages]
    weights = corrections * reported / (1.0 + _USUAL_OVERDISPERSION * reported)
    weights[np.isnan(revisions)] = 0.0
    borne_out = np.nansum(weights * np.minimum(revisions, 2.0 * corrections))
    information = np.nansum(weights * corrections)
    return float((borne_out + _PRIOR_INFORMATION) / (information + _PRIOR_INFORMATION))


def _normalised(chances: Floats) -> Floats:
    return chances / chances.sum(axis=(-2, -1), keepdims=True)


def _poisson_logliks(observed: Floats, means: Floats) -> Floats:
    return observed * np.log(means + _TINY) - means


def _priors(thin_before: Floats) -> Floats:
    """The prior chance of each factor and release, as (series, factors, releases).

    ``thin_before`` is each series' chance that the round before was thin.
    """
    thin = (_THIN_CHANCE + _STAYS_THIN * thin_before)[:, None]
    # On a geometric grid, a uniform density gives each point a chance in proportion to its value.
    normal, uniform = np.exp(-0.5 * _DEVIATIONS**2), _THIN_FACTORS / _THIN_FACTORS.sum()
    by_kind = [
        (1.0 - thin - _QUICKER_CHANCE) * normal / normal.sum(),
        thin * uniform,
        np.full(thin.shape, _QUICKER_CHANCE) * uniform,
    ]
    return np.hstack(by_kind)[:, :, None] * _RELEASE_CHANCES


def _level(before: Floats, shares: Floats) -> Floats:
    """The mean final size of the counts just before the newest, by a pooled chain ladder.

    The arguments have ages on their last axis, which the result lacks.
    """
    before, shares = before[..., 1 : _LEVEL_ROWS + 1], shares[..., 1 : _LEVEL_ROWS + 1]
    known_shares = shares.sum(axis=-1, where=~np.isnan(before))
    return np.nansum(before, axis=-1) / np.maximum(known_shares, _TINY)


def _variation_about_level(rounds: Rounds) -> Floats:
    """Each series' overdispersion about ``_level``, as its first reports show."""
    expected = _level(rounds.before, rounds.usual_before) * rounds.usual_after[:, :, 0]
    weights = ~np.isnan(rounds.before[:, :, 0]) / (1.0 + _USUAL_OVERDISPERSION * expected) ** 2
    beyond_chance = (weights * ((rounds.added[:, :, 0] - expected) ** 2 - expected)).sum(axis=1)
    prior_weight = 1.0 / _USUAL_OVERDISPERSION**2  # that of one large count
    information = (weights * expected**2).sum(axis=1) + prior_weight
    estimates = (beyond_chance + prior_weight * _USUAL_OVERDISPERSION) / information
    return np.maximum(estimates, _LEAST_OVERDISPERSION)


def _logliks_of_young_counts(
    reported: Floats, levels: Floats, shares: Floats, overdispersion: Floats
) -> Floats:
    """How well each factor and release explains the reports on the youngest counts.

    ``reported`` and ``levels`` are (series, ages): each count after the round, and the final size
    that was expected of it. ``shares`` is (series, ages, factors, releases), and holds the reported
    share under each pair. The result is (series, factors, releases), and is a log-likelihood up to
    a constant.
    """
    is_known = ~np.isnan(reported) & (levels > 0.0)
    observed = np.where(is_known, reported, 0.0)[:, :, None, None]
    means = levels[:, :, None, None] * np.maximum(shares, 0.0)
    # Quicker reporting sets no upper limit to a young count, so it explains any that is large.
    means[:, :, _QUICKER] = np.maximum(means[:, :, _QUICKER], observed)
    weights = is_known / (1.0 + overdispersion[:, None] * np.nan_to_num(reported))
    logliks = np.einsum("sa,safr->sfr", weights, _poisson_logliks(observed, means))
    return np.logaddexp(logliks - logliks.max(axis=(1, 2), keepdims=True), np.log(_JUMP_CHANCE))


def _posteriors(logliks: Floats, priors: Floats, shared: float) -> Floats:
    """Each series' posterior chances, as (series, factors, releases), like the first two arguments.

    With the chance ``shared``, a series has the round of the whole panel. So its prior is mixed
    with what the other series say of that round.
    """
    likelihoods = np.exp(logliks - logliks.max(axis=(1, 2), keepdims=True))
    likelihoods /= (priors * likelihoods).sum(axis=(1, 2), keepdims=True)
    evidence = np.log(1.0 - shared + shared * likelihoods)
    of_others = evidence.sum(axis=0) - evidence
    of_others = np.exp(of_others - of_others.max(axis=(1, 2), keepdims=True))
    of_panel = _normalised(priors.mean(axis=0) * of_others)
    return _normalised(likelihoods * ((1.0 - shared) * priors + shared * of_panel))


def _a_round_later(by_age: Floats, fill: Floats | float) -> Floats:
    """Values by (series, ages), each moved up one age. The new count of age 0 gets ``fill``."""
    return np.column_stack([np.full(len(by_age), fill), by_age[:, :-1]])


def _multipliers(factors: Floats) -> Floats:
    """What the usual move and the backlog are multiplied by, as (2, factors, releases)."""
    return np.array([np.outer(factors, np.ones(_RELEASES.size)), np.outer(factors, _RELEASES)])


def round_effects(rounds: Rounds) -> RoundEffects:
    """Filter the rounds in order, and find how each count's reported share differs from the usual.

    The filter's state is each count's ratio of its share to the usual one, with that ratio's
    variance, and each series' chance that the last round was thin. Where a count's change is not
    known, its share is the usual one. At the end, all corrections are scaled back as far as earlier
    ones were not borne out.
    """
    # The latest rounds might pass off a spell of thin ones as the usual variation.
    settled = Rounds(*(values[:, :-_SETTLING_ROUNDS] for values in rounds))
    variation, effects = _variation_of(settled), RoundEffects.none(rounds.before.shape)
    log_variance = np.log1p(variation.by_round)
    usual_factors = np.exp(np.sqrt(log_variance) * _DEVIATIONS - 0.5 * log_variance)
    factors = np.concatenate([usual_factors, _THIN_FACTORS, _THIN_FACTORS])
    # Only the factors of thin rounds correct the shares. For the other kinds, the correction is 1.
    corrected = np.ones(factors.size)
    corrected[_THIN] = _THIN_FACTORS
    multipliers, corrections = _multipliers(factors), _multipliers(corrected)

    of_young = multipliers.copy()
    of_young[:, _QUICKER] = corrections[:, _QUICKER]
    about_level = _variation_about_level(settled)
    levels = np.zeros(rounds.before[:, 0].shape)

    ratios, variances, _, thin_chances = (values[:, 0] for values in effects)
    for at in range(rounds.before.shape[1]):
        before, added, usual_before, usual_after = (values[:, at] for values in rounds)
        # Predict: age the state by a round, and find each count's usual move and backlog.
        shares = np.minimum(usual_before * _a_round_later(ratios, 1.0), 1.0)
        variances = _a_round_later(variances, 0.0)
        hazards = (usual_after - usual_before) / np.maximum(1.0 - usual_before, _TINY)
        usual = hazards * (1.0 - shares)
        moves = np.array([usual, np.maximum((1.0 - hazards) * (usual_before - shares), -usual)])

        # Weigh each factor and release, by the round's reports and by the young counts' sizes.
        overdispersion = variation.by_cell + _CELLS_WITH_ERROR * variances
        reports = _weighted_reports(before, added, shares, moves, overdispersion)[0].sum(axis=2)
        means = np.maximum(np.tensordot(reports[1:].T, multipliers, 1), 0.0)
        logliks = _poisson_logliks(reports[0, :, None, None], means)
        levels = _a_round_later(levels, _level(before, usual_before))
        young = np.s_[..., :_YOUNG_ROWS]
        tried = shares[young][:, :, None, None] + np.tensordot(moves[young], of_young, (0, 0))
        # Where no report is ever late, a small count is just that.
        reported = np.where(reports[1, :, None] > 0.0, before + added, np.nan)
        logliks += _logliks_of_young_counts(reported[young], levels[young], tried, about_level)
        chances = _posteriors(logliks, _priors(thin_chances), variation.shared)
        chances[chances[:, _THIN].sum(axis=(1, 2)) < _NEGLIGIBLE_CHANCE, _THIN] = 0.0
        chances = _normalised(chances)
        thin_chances = chances[:, _THIN].sum(axis=(1, 2))

        # Update: move each share by the posterior mean of its move, and add up its errors.
        mean = np.tensordot(corrections, chances, ([1, 2], [1, 2]))  # (2, series)
        squares = np.tensordot(corrections[:, None] * corrections, chances, ([2, 3], [1, 2]))
        move = (mean[:, :, None] * moves).sum(axis=0)
        least = np.nan_to_num(before + added + 0.5) / (_LARGEST_RISE * levels + 0.5)
        after = np.clip(shares + move, np.maximum(np.minimum(least, usual_after), _TINY), 1.0)
        lasting = (1.0 - hazards) * (1.0 - mean[1, :, None])  # the part of an earlier error
        errors = variances * (lasting * shares) ** 2
        errors += np.einsum("kls,ksa,lsa->sa", squares, moves, moves) - move**2
        errors += (_UNSURE_PART * np.log(mean[0, :, None]) * move) ** 2

        is_known = ~np.isnan(before) & (usual_after > _TINY)
        ratios = np.where(is_known, after / np.maximum(usual_after, _TINY), 1.0)
        variances = np.where(is_known, np.maximum(errors, 0.0) / after**2, 0.0)
        for values, latest in zip(effects, (ratios, variances, mean[0], thin_chances), strict=True):
            values[:, at] = latest
    trust = np.interp(_part_borne_out(rounds, effects.ratios), _BORNE_OUT, (0.0, 1.0))
    return RoundEffects(
        effects.ratios**trust,
        trust * (effects.variances + (1.0 - trust) * np.log(effects.ratios) ** 2),
        effects.factors,
        trust * effects.thin_chances,
    )
