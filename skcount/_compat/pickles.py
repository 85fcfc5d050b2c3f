"""What the pickled panels and panel forecasts of formats 1 to 3 hold."""

from typing import Any, NamedTuple

from .._core.fitted_model import FittedModel
from .._pipelines import group_in, transformed
from ..exceptions import collected
from ..kernels.records import Floats
from ..panel.storage import PooledSeries

#: In the status of a series, this text follows the reason of a failed update.
STATUS_AT_FIT = " Status at fit: "


def panel_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """A fitted panel's attributes in any format, as they are in the latest."""
    if "_refusals" in attributes:
        return attributes
    parts = {key: text.rpartition(STATUS_AT_FIT) for key, text in attributes["_status"].items()}
    pooled = attributes.get("_pooled")
    return attributes | {
        "_status": {key: at_fit for key, (_, _, at_fit) in parts.items()},
        "_refusals": {key: refusal.partition(": ")[2] for key, (refusal, _, _) in parts.items()},
        "_pooled": [] if pooled is None else [pooled],
    }


def restore_pooled(state: dict[str, Any]) -> PooledSeries:
    return PooledSeries.from_state(state)


class PooledFuture(NamedTuple):
    """The pooled series of an old panel forecast. It exists only so that such pickles load."""

    pooled: PooledSeries
    covariates: list[Floats]  # of each series' future rows
    order: list[Any]  # the keys of all the forecast's series
    n_jobs: int | None
    progress: bool


def forecast_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """The attributes of an old panel forecast, as a ``PanelForecast`` has them.

    The old one held each series' estimator and future X, in the place of a ``FittedModel``.
    """
    items, future = attributes.pop("_items"), attributes.pop("_pooled", None)
    h, n_paths, seed = attributes.pop("_options")
    groups = [group_in(estimator, key) for key, (estimator, _, _) in items.items()]
    covariates = {}
    for group, (estimator, X, key) in zip(groups, items.values(), strict=True):
        record = group.data.record
        X = transformed(estimator, X, record.axis.labels(record.size, h))
        with collected():
            covariates[key] = record.future(h, X, group.owner).x
    if future is not None:
        groups.insert(0, future.pooled.group)
        covariates |= zip(future.pooled.data.keys, future.covariates, strict=True)
    keys = list(items) if future is None else future.order
    names, workers = attributes["index"].names, attributes.pop("_run")
    model = FittedModel(groups, keys, names, attributes["name"], workers)
    futures = {"_covariates": covariates, "_requested_paths": n_paths, "_seed": seed}
    return {"_left_out": (), **attributes, "_model": model, **futures}
