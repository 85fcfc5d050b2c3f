"""Seeds and numbers of paths, for everything that is simulated."""

import copy
import zlib
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .. import _limits as limits
from .._typing import Seed

#: By default a forecast simulates no more counts than this, which take about a second.
_USUAL_CELLS = 20_000_000
#: Fewer paths say too little about an interval, however long the horizon: these put five in each
#: tail of one of 90%.
_FEWEST_PATHS = 100
#: Rolling forecasts simulate from every origin, so they take fewer paths than one forecast. Their
#: Monte Carlo error in a mean is about 3% of a standard deviation.
_ROLLING_PATHS = 1000
#: A simulation takes so much memory for each step, however few its paths, as measured.
_BYTES_PER_STEP = 250

#: sktime derives its seeds by SHA-256, so they may have as many bits.
_LARGEST_SEED = 2**256
#: A member of an ensemble with hardly any weight still draws this many paths, since its
#: distribution is built from them. It was set by hand, and can be small because that distribution
#: has so little weight.
FEWEST_MEMBER_PATHS = 20


def seed_of(random_state: Seed) -> int:
    """A seed from an int, a generator or None. A generator advances."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**63))
    return limits.whole("random_state", random_state, 0, _LARGEST_SEED)


def path_shares(weights: np.ndarray, n_paths: int) -> list[int]:
    """Paths, shared out by weight."""
    ends = np.round(np.cumsum(weights) * n_paths).astype(int).tolist()
    return [end - begin for begin, end in pairwise([0, *ends])]


def paths_to_draw(weights: np.ndarray, n_paths: int) -> list[int]:
    """How many paths each part of a mixture needs."""
    return [max(share, FEWEST_MEMBER_PATHS) for share in path_shares(weights, n_paths)]


class Randomness(NamedTuple):
    """An estimator's own seed and number of paths, which hold where a call gives none."""

    random_state: Seed
    default_paths: int

    def seed(self, given: Seed = None) -> int:
        if given is not None:
            return seed_of(given)
        if isinstance(self.random_state, int):
            return seed_of(self.random_state)
        # A generator among the arguments is copied, since predicting never changes the estimator.
        return seed_of(copy.deepcopy(self.random_state))

    def n_paths(self, given: int | None, steps: int) -> int:
        """The checked number of paths. The default is cut for a forecast of very many steps."""
        if given is None:
            affordable = max(_USUAL_CELLS // steps, _FEWEST_PATHS)
            given = min(self.default_paths, affordable)
        n_paths = limits.whole("n_paths", given, 1, limits.MAX_CELLS)
        limits.within_cells("Steps times paths", steps * n_paths, "Ask for fewer of either.")
        limits.room_for("The number of steps", steps, _BYTES_PER_STEP, "Ask for fewer.")
        return n_paths

    def ahead(self, horizon: int, n_paths: int | None = None) -> "Ahead":
        """How to predict each of some rows from ``horizon`` rows before."""
        if horizon == 1:
            return ONE_STEP
        wanted = _ROLLING_PATHS if n_paths is None else n_paths
        return Ahead(horizon, self.n_paths(wanted, horizon), self.seed())


class Ahead(NamedTuple):
    """How far ahead to predict, and how to simulate if that is more than a step."""

    horizon: int = 1
    n_paths: int = 1
    seed: int = 0

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)


ONE_STEP = Ahead()


def series_seed(key: Any) -> int:
    """A series' seed, which depends on its name and not on its place in the panel."""
    return zlib.crc32(repr(key).encode())
