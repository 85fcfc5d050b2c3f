"""What a model is: the ``Fit`` protocol, through which everything above the recursions works."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from numpy.random import Generator

from .._data.data import Data
from .._data.placing import CovariateRange, Record, Rows
from .._data.roles import Block
from ..exceptions import DataWarning
from ..kernels.records import Bools, Floats, Ints
from .mixtures import Distributions, Forecast
from .randomness import ONE_STEP, Ahead

ON_BOUND, UNIDENTIFIED, FIXED = "on a bound", "not identified", "fixed"
#: The flag of a parameter that has a variance, from which no honest interval follows.
WEAKLY_IDENTIFIED = "weakly identified"
#: The flag of a parameter that only the bootstrap gives a standard error.
BOOTSTRAP_ONLY = "bootstrap only"
NO_QUASI_LIKELIHOOD = (
    "The Poisson quasi-likelihood, and so QIC, needs an INGARCH model with lags and no zero form "
    "or censoring. Use AIC or kind='sandwich'."
)
STATE_MISMATCH = "The saved parameters do not match the saved model's structure."


class Estimates(NamedTuple):
    """A fit's parameters, and totals over its series."""

    names: list[str]
    params: Floats  # (series, parameters)
    loglik: float
    n_obs: int
    n_params: float  # the free ones; under a prior, their effective number
    converged: bool
    n_iter: int = 0

    @property
    def aic(self) -> float:
        return 2.0 * self.n_params - 2.0 * self.loglik

    @property
    def bic(self) -> float:
        return float(np.log(max(self.n_obs, 1))) * self.n_params - 2.0 * self.loglik


class Covariance(NamedTuple):
    """NaN in the rows and columns of flagged params; zero in those of fixed ones."""

    matrix: Floats
    flags: list[str]


class Note(NamedTuple):
    """A message, and the category of warning that it deserves."""

    message: str
    category: type[Warning]


def few_nonzero_counts(n_positive: int) -> list[Note]:
    """A note, if so many counts above zero are too few to learn from."""
    if n_positive >= 2:
        return []
    what = "only zeros" if n_positive == 0 else "only one count above zero"
    message = f"y has {what}, which says little about the model. Use more data if you can."
    return [Note(message, DataWarning)]


class Fit(Protocol):
    """Fitted parameters for a group of series, with their state after the known rows.

    A lone series is a group of one. Methods take the group's ``Data``, and some rows of each series
    in the same order, which have been checked. Results hold one series after another. A fit never
    changes.
    """

    #: Its name in saved files.
    kind: ClassVar[str]
    #: The first rows, which only supply lags and are not predicted.
    presample_rows: ClassVar[int] = 0
    #: Whether its work is done in compiled loops, so that threads can share it.
    releases_gil: ClassVar[bool] = False

    @property
    def title(self) -> str:
        """The model's structure, in words."""

    @property
    def is_legacy(self) -> bool:
        """Whether it was saved by a release whose rules differed, and keeps those."""
        return False

    @property
    def has_change_points(self) -> bool:
        return False

    def estimates(self) -> Estimates: ...

    def conditional(self, data: Data, rows: Sequence[Rows], ahead: Ahead) -> Distributions:
        """Each row's distribution, given the counts ``ahead.horizon`` rows or more before it."""

    def forecast(
        self, data: Data, futures: Sequence[Block], n_paths: int, rng: Generator, paths: bool = True
    ) -> Forecast:
        """Of equally many rows after the known ones. Without ``paths``, it may have none."""

    def simulate(self, data: Data, blocks: Sequence[Block], n_paths: int, rng: Generator) -> Floats:
        """Fresh series that start as the training series did, as (rows, paths)."""

    def advanced(self, data: Data, new: Sequence[Block]) -> Self:
        """The fit after the rows that follow the known ones."""

    def refiltered(self, data: Data) -> Self:
        """The fit after all the rows of other data, at the same parameters."""

    def to_state(self) -> dict[str, Any]:
        """Plain dicts, lists, numbers, text and arrays, which its ``from_state`` takes back."""

    def take(self, series: Ints) -> Self:
        """The fit to some of its series. Only a fit to several that are not aligned is asked."""
        raise TypeError(f"A fit of the kind {self.kind!r} cannot be cut into series.")

    def joined(self, others: Sequence[Self]) -> Self:
        """The reverse of ``take``."""
        raise TypeError(f"A fit of the kind {self.kind!r} cannot be cut into series.")

    def exact_means(self, data: Data, futures: Sequence[Block]) -> Floats | None:
        """The means of a forecast, if they need no simulation."""
        return None

    def held_out(self, data: Data, rows: Sequence[Rows]) -> Distributions:
        """Known rows' one-step distributions, with seasonal indices that have not seen them."""
        return self.conditional(data, rows, ONE_STEP)

    def covariate_range(self, record: Record) -> CovariateRange:
        return CovariateRange(record.ranges)


class Refit(Protocol):
    """Fits a model again, to other counts on the training rows ``block``."""

    block: Block

    def __call__(self, y: Floats) -> "SeriesFit": ...


class SeriesFit(Fit, Protocol):
    """A fit that, for one series, also supports inference. An ``Ensemble`` holds these."""

    @property
    def method(self) -> str: ...

    @property
    def domain(self) -> Floats:
        """The values that the parameters can take, as rows of lower and upper limits."""

    @property
    def n_lags(self) -> int:
        """The degrees of freedom that it takes from the autocorrelations of its residuals."""

    def likelihood_rows(self, record: Record) -> Bools:
        """Which training rows the likelihood covers."""

    def covariance_kind(self, kind: str | None) -> str:
        """The kind of covariance to use, if it has this one; for None, its default."""

    def covariance(self, record: Record, kind: str) -> Covariance: ...

    def remarks(self, record: Record) -> tuple[str, list[str]]:
        """What its summary adds to the usual criteria, and to the footer."""

    def refit(self, record: Record) -> Refit: ...

    def at_estimates_of(self, refits: Sequence[Any], record: Record) -> Sequence["SeriesFit"]:
        """This model of all the known rows, at the estimates of each usable refit."""
