"""The text and the table of a panel's summary."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._core.conditional import Conditional
from .._core.inference import Summary, format_summary

_QUARTILES = {"lower quartile": 0.25, "median": 0.5, "upper quartile": 0.75}


def _by_series(training: Conditional, status: pd.Series) -> pd.DataFrame:
    counts, logs = training.recorded, -training.scores("log")
    is_zero = np.where(np.isnan(counts), np.nan, counts == 0.0)
    rows = pd.DataFrame({"y": counts, "zero": is_zero, "log": logs})
    table = rows.groupby(status.index.get_indexer(training.labels.droplevel(-1))).agg(
        n_obs=("y", "count"), mean=("y", "mean"), zero_share=("zero", "mean"), loglik=("log", "sum")
    )
    table = table.reindex(range(len(status))).set_axis(status.index)
    return table.assign(n_obs=table["n_obs"].fillna(0).astype(int), status=status)


def panel_summary(
    title: str,
    training: Conditional,
    status: pd.Series,
    params: pd.DataFrame,
    shared: Mapping[str, float],
) -> Summary:
    """A summary whose text has each parameter's quartiles, and whose table lists the series."""
    table = _by_series(training, status)
    kinds = status.str.partition(":")[0].value_counts()
    facts = [
        f"{len(status)} series: {', '.join(f'{n} {kind}' for kind, n in kinds.items())}",
        f"{table['n_obs'].sum()} counts; log-likelihood {table['loglik'].sum():.3f}",
    ]
    if shared:
        facts.append(
            f"shared: {', '.join(f'{name} {value:.3g}' for name, value in shared.items())}"
        )
    quartiles = pd.DataFrame({name: params.quantile(level) for name, level in _QUARTILES.items()})
    quartiles.insert(0, "series", params.count())
    footer = ["For one series' standard errors, see estimators_[series].summary()."]
    summary = format_summary(title, facts, quartiles.assign(note=""), footer)
    summary.table = table
    return summary
