"""The ``Fit`` of coupled series, and its tables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import ndtri

from .._core.inference import Summary, format_summary
from .._core.mixtures import Distributions, Forecast
from .._core.protocols import STATE_MISMATCH, Estimates, Fit
from .._core.randomness import Ahead
from .._core.workers import ranges
from .._data.counts import SHOWN, label
from .._data.data import Data, fields_of
from .._data.placing import Rows
from .._data.roles import Block
from ..exceptions import DataWarning, warn
from ..kernels.coupled import OWN, SPREAD
from ..kernels.records import Bools, Floats, Ints
from .design import PARTS, CountTable, CoupledDesign, HolidayEffects, Term
from .estimation import CoupledEstimate
from .likelihood import Likelihood
from .neighbours import Links, dominant_eigenvalues, weight_matrix
from .process import CoupledProcess, Filtered, cell_dists
from .structure import NO_CLUMPING, intensity
from .waves import TotalSmoothers

# The keys of the saved format.
_TERM = ("name", "part", "kind", "pooling", "source", "lacking", "centre", "scale")
# The smoothers and the last two of these came with format 7.
_DESIGN = ("offset_parts", "sizes", "family", "zero_form", "usual_exposure", "robust")
_LINKS = ("n_series", "sources", "receivers", "strengths", "log_distances", "normalise")
_ESTIMATE = (
    *("theta", "shared", "covariance", "errors", "spreads", "kinds", "shocks"),
    *("loglik", "n_obs", "n_params", "converged"),
)


#: A parameter with a larger standard error than this, on its scaled term, has no finite estimate:
#: it stands for a factor of exp(100). Only the order of magnitude matters. It also caps a log
#: before its exponential is taken.
_UNBOUNDED = 100.0
#: Outliers in so many of the last rows get a warning, since forecasts start from those. Earlier
#: ones have little weight in the past at a usual memory.
_LATEST_ROWS = 2


@dataclass(frozen=True, eq=False)
class CoupledFit(Fit):
    """The ``Fit`` of coupled series, which are always worked on together as one table."""

    kind = "coupled"
    presample_rows = 1

    design: CoupledDesign
    estimate: CoupledEstimate
    #: The known rows and their filter's result, which is slow to find. It is not saved.
    known: tuple[CountTable, Filtered] | None = None

    @property
    def title(self) -> str:
        design = self.design
        parts = " + ".join(PARTS[part] for part in design.structure.parts)
        zeros = "" if design.zero_form is None else f", {design.zero_form!r}"
        return f"CoupledINGARCH: {parts}, {design.family}{zeros}"

    def estimates(self) -> Estimates:
        fit = self.estimate
        names, params = params_of(self.design, fit)
        return Estimates(names, params, fit.loglik, fit.n_obs, fit.n_params, fit.converged)

    def _process(self, table: CountTable) -> CoupledProcess:
        design, fit = self.design, self.estimate
        return CoupledProcess(
            design.structure, fit.theta, design.rows(table), design.sizes, fit.shocks, design.robust
        )

    def _fed_back(self, process: CoupledProcess, table: CountTable, n_rows: int) -> Filtered:
        """The filter's result on the first ``n_rows`` rows.

        What is ``known`` is reused as far as its rows are the same, so the filter works out only
        the others.
        """
        if self.known is None:
            return process.filtered(n_rows)
        known_table, earlier = self.known
        n = min(table.n_same_rows(known_table), n_rows)
        if np.isnan(table.y[:, :n]).all():  # The filter starts from the first count.
            return process.filtered(n_rows)
        return process.filtered(n_rows, earlier.first(n))

    def filtered(self, table: CountTable) -> Likelihood:
        """The likelihood of a table under this fit's filter, which also gives its intensities."""
        structure, process = self.design.structure, self._process(table)
        held = np.zeros(structure.size, dtype=bool)
        return Likelihood(
            structure, process.rows, self._fed_back(process, table, table.size).filled, held
        )

    def _one_step(self, filtered: Likelihood, start: int) -> Distributions:
        """The distributions of the rows from ``start``. Row 0 takes its own counts as its past."""
        theta = self.estimate.theta
        lam, w = intensity(filtered.components(theta)), filtered.zero_chances(theta)
        return cell_dists(self.design.structure, theta, lam[:, start:], w[:, start:])

    def _cells(self, data: Data, rows: Sequence[Rows]) -> tuple[CountTable, int, Ints]:
        """Locate some rows of each series in a table of all series.

        Returns the table, which ends with the last of the rows; the position of the first of them;
        and their indices in a (series, rows) array that starts at that position and is flattened.
        """
        starts, stops = np.array([(placed.start, placed.stop) for placed in rows]).T
        first, stop = int(starts[stops > starts].min()), int(stops[stops > starts].max())
        shifts = (stop - first) * np.arange(len(rows)) - first
        table = CountTable.through(data, [placed.new for placed in rows], stop)
        return table, first, ranges(shifts + starts, shifts + stops)

    def conditional(self, data: Data, rows: Sequence[Rows], ahead: Ahead) -> Distributions:
        table, first, cells = self._cells(data, rows)
        if ahead.horizon == 1:
            dist = self._one_step(self.filtered(table), first)
        else:
            process = self._process(table)
            known = self._fed_back(process, table, table.size)
            dist = process.rolling(known, first, ahead.horizon, ahead.n_paths, ahead.rng())
        return dist.with_zeros(table.closed[:, first:].ravel()).take(cells)

    def shares(self, data: Data, rows: Sequence[Rows]) -> dict[str, Floats]:
        """The share of each part in the rows' intensities."""
        table, first, cells = self._cells(data, rows)
        parts = self.filtered(table).components(self.estimate.theta)
        whole = intensity(parts)
        return {
            PARTS[part]: (component / whole)[:, first:].ravel()[cells]
            for part, component in parts.items()
        }

    def dominant_eigenvalues(self, data: Data) -> Floats:
        """For each known row, the factor by which cases multiply in a generation.

        The factors are taken at the usual exposure, and are reduced by the probability of an extra
        zero.
        """
        filtered, theta = self.filtered(CountTable.through(data)), self.estimate.theta
        factors, kept = filtered.factors(theta), 1.0 - filtered.zero_chances(theta)
        kept = kept / filtered.rows.exposure
        own, spread = (kept * factors.get(part, 0.0) for part in (OWN, SPREAD))
        weights = weight_matrix(self.design.links, theta[0, self.design.structure.decay_at])
        return dominant_eigenvalues(own, spread, weights)

    def forecast(
        self, data: Data, futures: Sequence[Block], n_paths: int, rng: Generator, paths: bool = True
    ) -> Forecast:
        if self.design.holidays is not None:
            self.design.holidays.warn_if_ended(data.record.axis, futures[0].stop - 1)
        table, n_known = CountTable.through(data, futures), data.record.size
        process = self._process(table)
        known = self._fed_back(process, table, n_known)
        _warn_of_outliers(table, known)
        dist, counts = process.forecast(known, futures[0].y.size, n_paths, rng)
        closed = table.closed[:, n_known:].ravel()
        counts[closed] = 0.0
        return Forecast(dist.with_zeros(closed), counts)

    def outliers(self, table: CountTable) -> Bools:
        """Which counts are outliers, as (series, rows)."""
        return self._fed_back(self._process(table), table, table.size).outliers

    def simulate(self, data: Data, blocks: Sequence[Block], n_paths: int, rng: Generator) -> Floats:
        """Fresh series, which start from the counts of the first training row."""
        known, table = CountTable.through(data), CountTable.of(data, blocks)
        first = self._process(known).start().past[:, 0]
        table.y[:, 0] = first * self.design.relative_exposure(table)[:, 0]
        process = self._process(table)
        start = process.start(self.design.smoothers.totals(np.nan_to_num(known.y)).max())
        paths = process.run(start, range(table.size), table.y[:, :0], table.size, n_paths, rng)
        paths.counts[table.closed] = 0.0
        return paths.counts.reshape(-1, n_paths)

    def advanced(self, data: Data, new: Sequence[Block]) -> Self:
        self.design.check_size(len(data.keys) * (data.record.size + new[0].y.size))
        return self.knowing(CountTable.through(data, new))

    def refiltered(self, data: Data) -> Self:
        return self  # What is ``known`` is used only as far as its rows are the same.

    def knowing(self, table: CountTable) -> Self:
        """This fit, with the filter's result on a table kept for later calls."""
        return replace(self, known=(table, self._fed_back(self._process(table), table, table.size)))

    def to_state(self) -> dict[str, Any]:
        design = self.design
        return {
            "holidays": None if design.holidays is None else design.holidays.to_state(),
            "terms": [fields_of(term, _TERM) for term in design.terms],
            "links": None if design.links is None else fields_of(design.links, _LINKS),
            "estimate": fields_of(self.estimate, _ESTIMATE),
            "smoothers": fields_of(design.smoothers, ("rate", "usual", "weights")),
            **fields_of(design, _DESIGN),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], data: Data) -> "CoupledFit":
        if (links := state["links"]) is not None:
            ends = {key: np.array(links[key], dtype=np.int64) for key in ("sources", "receivers")}
            links = Links(**links | ends)
        if (holidays := state.get("holidays")) is not None:  # They came with format 6.
            holidays = HolidayEffects.from_state(holidays, data.record.axis)
        design = CoupledDesign(
            holidays=holidays,
            terms=tuple(Term(**term) for term in state["terms"]),
            links=links,
            schema=data.record.schema,
            smoothers=TotalSmoothers(**state.get("smoothers", {})),
            **{key: state[key] for key in _DESIGN if key in state},
        )
        estimate = CoupledEstimate(**state["estimate"])
        if estimate.theta.shape != (len(data.keys), design.structure.size):
            raise ValueError(STATE_MISMATCH)
        return cls(design, estimate).knowing(CountTable.through(data))


def _warn_of_outliers(table: CountTable, known: Filtered) -> None:
    first = max(known.outliers.shape[1] - _LATEST_ROWS, 0)
    cells = np.argwhere(known.outliers[:, first:]) + np.array([0, first])
    if not cells.size:
        return
    shown = ", ".join(
        f"{table.y[i, row]:g} in {label(table.series[i])} at {label(table.axis.labels(row, 1)[0])}"
        for i, row in cells[:SHOWN].tolist()
    )
    warn(
        f"{len(cells)} of the latest counts are far out of line with their past and the other "
        f"series: {shown}. The forecast takes such a count for a fault in reporting, unless it "
        "follows another. Set false counts to NaN, or pass robust=False if they are real.",
        DataWarning,
    )


def _reported(design: CoupledDesign, estimate: CoupledEstimate) -> list[int]:
    """The positions of the parameters to report: all but those held where they do nothing."""
    structure = design.structure
    idle = {structure.memory_at: 0.0, structure.decay_at: 0.0, structure.dispersion_at: 0.0}
    idle[structure.clumping_at] = NO_CLUMPING
    is_idle = [
        kind == "fixed" and estimate.shared[k] == idle[k] for k, kind in enumerate(estimate.kinds)
    ]
    return np.flatnonzero(np.logical_not(is_idle)).tolist()


def _on_natural_scale(design: CoupledDesign, coefficients: Floats) -> Floats:
    """With the dispersion and the clumping in the place of their logs, along the last axis."""
    structure, values = design.structure, coefficients.copy()
    at = [structure.dispersion_at, structure.clumping_at]
    values[..., at] = np.exp(np.minimum(values[..., at], _UNBOUNDED))
    values[..., structure.dispersion_at] += structure.least_dispersion
    return values


def params_of(design: CoupledDesign, estimate: CoupledEstimate) -> tuple[list[str], Floats]:
    """The reported parameters' names, and their values as (series, parameters)."""
    values = _on_natural_scale(design, estimate.theta @ design.unscale.T)
    reported = _reported(design, estimate)
    for k, term in enumerate(design.terms):
        values[list(term.lacking), k] = np.nan
    return [design.names[k] for k in reported], values[:, reported]


def shared_of(design: CoupledDesign, estimate: CoupledEstimate) -> dict[str, float]:
    """The common effects, and the means of the random effects, by name."""
    values = _on_natural_scale(design, design.unscale @ estimate.shared)
    return {
        design.names[k]: float(values[k])
        for k in _reported(design, estimate)
        if estimate.kinds[k] != "own"
    }


def _table(
    design: CoupledDesign,
    estimate: CoupledEstimate,
    coefficients: Floats,
    errors: Floats,
    level: float,
) -> pd.DataFrame:
    """A row for each parameter, from unscaled coefficients and their standard errors.

    The dispersion and the clumping are estimated as logs. So their intervals are skewed, and their
    standard errors come from the delta method.
    """
    kinds = np.array(estimate.kinds)
    is_unbounded = errors > _UNBOUNDED * np.abs(design.unscale).sum(axis=1)
    notes = np.select(
        [kinds == "fixed", kinds == "bound", is_unbounded],
        ["fixed", "on a bound", "not identified"],
        "",
    )
    errors = np.where(notes == "", errors, np.nan)
    reach = ndtri(0.5 + level / 2.0) * errors
    at = [design.structure.dispersion_at, design.structure.clumping_at]
    errors[at] *= np.exp(coefficients[at])
    columns = {
        "estimate": _on_natural_scale(design, coefficients),
        "std_error": errors,
        "lower": _on_natural_scale(design, coefficients - reach),
        "upper": _on_natural_scale(design, coefficients + reach),
        "note": notes,
    }
    return pd.DataFrame(columns, design.names)


def _summary_rows(
    design: CoupledDesign,
    estimate: CoupledEstimate,
    keys: Sequence[Any],
    level: float,
    series: int | None,
) -> pd.DataFrame:
    """The table of a summary.

    For one ``series``, it has that series' parameters. For None, it has the shared parameters, with
    a note of each random effect's standard deviation, and then each series' fixed effects.
    """
    reported = _reported(design, estimate)

    def of_series(i: int, wanted: list[int]) -> pd.DataFrame:
        lacks = {k for k, term in enumerate(design.terms) if i in term.lacking}
        table = _table(
            design, estimate, design.unscale @ estimate.theta[i], estimate.errors[i], level
        )
        return table.iloc[[k for k in wanted if k not in lacks]]

    if series is not None:
        return of_series(series, reported)
    errors = np.sqrt(np.diag(estimate.covariance))
    shared = _table(design, estimate, design.unscale @ estimate.shared, errors, level)
    for k in np.flatnonzero(~np.isnan(estimate.spreads)):
        on_logs = " in logs" if k == design.structure.dispersion_at else ""
        note = f"{shared['note'].iloc[k]} sd {estimate.spreads[k]:.2g}{on_logs} between series"
        shared.loc[design.names[k], "note"] = note.strip()
    by_series = [k for k in reported if estimate.kinds[k] == "own"]
    tables = [shared.iloc[[k for k in reported if k not in by_series]]]
    for i, key in enumerate(keys if by_series else ()):
        tables.append(of_series(i, by_series).add_suffix(f"[{key}]", axis=0))
    return pd.concat(tables)


def summary_of(
    design: CoupledDesign,
    estimate: CoupledEstimate,
    title: str,
    keys: Sequence[Any],
    level: float,
    series: Any,
) -> Summary:
    """The summary of the whole model, or of the series with the key ``series``."""
    if series is not None and series not in keys:
        raise ValueError(f"series is {series!r}. Name one of the model's, such as {keys[0]!r}.")
    facts = [
        f"{len(keys)} series, {estimate.n_obs} counts"
        + ("" if series is None else f"; for {series}"),
        f"log-likelihood {estimate.loglik:.3f}, with {estimate.n_params:.1f} effective parameters",
    ]
    footer = [f"{100 * level:g}% intervals, from the observed information and any priors."]
    if estimate.shocks:
        footer.append(
            f"Series share {100 * estimate.shocks:.0f}% of their shocks. Forecasts allow for that, "
            "and these errors do not."
        )
    if not estimate.converged:
        footer.append("The fit did not converge.")
    table = _summary_rows(
        design, estimate, keys, level, None if series is None else keys.index(series)
    )
    return format_summary(title, facts, table, footer)
