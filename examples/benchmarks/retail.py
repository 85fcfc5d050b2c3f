"""Sales with prices, attributes, holidays and stock-outs; new items; and a replay of orders."""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import add_arguments

from skcount import AutoINGARCH, Panel

LEVELS = np.linspace(0.1, 0.9, 9)
N_WINDOWS = 3
#: Of the series in a test of new items, one in so many is new.
NEW_ONE_IN = 5
#: The rules of the VN2 challenge.
HOLDING_COST, SHORTAGE_COST, LEAD_TIME, N_ORDERS = 0.2, 1.0, 2, 6
#: Holding is counted over a quarter.
ORDER_HORIZON = 13


class Source(NamedTuple):
    file: str
    horizon: int
    one_store_in: int
    attributes: list
    holidays: str | None = None


SOURCES = {
    "juice": Source("oj", 8, 4, ["brand", "store", "income", "age60"]),
    "bakery": Source("bakery", 28, 2, ["store", "product"], "DE-BY"),
    "vn2": Source("vn2", 8, 1, ["department", "productgroup", "product", "store"]),
}


class Sales(NamedTuple):
    source: Source
    y: pd.DataFrame
    X: pd.DataFrame | None  # by (series, time)
    sold_out: pd.DataFrame | None
    items: pd.DataFrame

    def fitted(self, y):
        attributes = self.items[self.source.attributes]
        codes = attributes.select_dtypes("integer").columns
        X, censored = self.X, None
        if self.sold_out is not None:
            censored = "sold_out"
            X = pd.concat([X, self.sold_out.unstack().to_frame(censored)], axis=1)
        model = AutoINGARCH(holidays=self.source.holidays, censored=censored)
        attributes = attributes.astype(dict.fromkeys(codes, "category"))
        return Panel(model, attributes=attributes).fit(X, y.dropna(axis=1, how="all"))

    @property
    def demand(self):
        """Where it is known."""
        return self.y if self.sold_out is None else self.y.mask(self.sold_out)


def read(shared, source, back):
    folder = shared / "data/retail"
    items = pd.read_csv(folder / f"{source.file}_static.csv", index_col="unique_id")
    items = items[items["store"].isin(np.unique(items["store"])[:: source.one_store_in])]
    table = pd.read_csv(folder / f"{source.file}.csv.gz", parse_dates=["ds"])
    table = table[table["unique_id"].isin(items.index)].pivot(index="ds", columns="unique_id")
    columns = {name: table[name].astype(float) for name in table.columns.unique(0)}
    y, in_stock = columns.pop("y"), columns.pop("in_stock", None)
    for name, values in columns.items():
        columns[name] = (values.ffill().bfill() if "price" in name else values.fillna(0)).unstack()
    X = pd.DataFrame(columns) if columns else None
    return Sales(source, y[: len(y) - back], X, None if in_stock is None else in_stock == 0, items)


def sums(forecast, actual):
    """Those of twice the mean pinball loss, of the mean forecast, and of the counts."""
    actual = actual.unstack().dropna()
    actual = actual[actual.index.isin(forecast.index)]
    errors = forecast.quantiles(LEVELS).loc[actual.index].rsub(actual, axis=0).to_numpy()
    loss = 2 * (errors * (LEVELS - (errors < 0))).mean(axis=1).sum()
    return np.array([loss, forecast.mean()[actual.index].sum(), actual.sum()])


def last_windows(sales, actual=None):
    h, actual = sales.source.horizon, sales.demand if actual is None else actual
    origins = len(sales.y) - h * np.arange(N_WINDOWS, 0, -1)
    loss, forecast, total = sum(
        sums(sales.fitted(sales.y[:origin]).forecast(h, sales.X), actual[origin : origin + h])
        for origin in origins
    )
    return f"loss {loss / total:.4f}, bias {forecast / total - 1:+.1%}"


def new_items(sales):
    h = sales.source.horizon
    past = sales.y[:-h].dropna(axis=1, how="all")
    new = past.columns[::NEW_ONE_IN]
    model = sales._replace(X=None).fitted(past.drop(columns=new))
    model.update(y=past[new][-1:] * np.nan)
    loss, _, total = sums(model.forecast(h), sales.demand[new][-h:])
    return f"loss {loss / total:.4f}"


def cut_short(sales):
    """Each count is cut at the 70% quantile of the last eight on its weekday."""
    by_weekday = sales.y.groupby(sales.y.index.day_of_week)
    stock = by_weekday.transform(lambda counts: counts.shift().rolling(8).quantile(0.7)).round()
    sold_out = sales.y >= stock.where(stock > 0)
    cut = sales._replace(y=sales.y.mask(sold_out, stock))
    as_sales, censored = (
        last_windows(observed, sales.y) for observed in (cut, cut._replace(sold_out=sold_out))
    )
    return f"{sold_out.mean(axis=None):.0%} sold out; as sales, {as_sales}; censored, {censored}"


def orders(sales):
    """The cost of the weeks that the orders reach."""
    stock, due = sales.items["on_hand"], [sales.items["transit_1"], sales.items["transit_2"]]
    costs, first = [], len(sales.y) - N_ORDERS - LEAD_TIME
    for week in range(first, len(sales.y)):
        if week < first + N_ORDERS:
            forecast = sales.fitted(sales.y[:week]).forecast(ORDER_HORIZON)
            prices = {"holding_cost": HOLDING_COST, "shortage_cost": SHORTAGE_COST}
            due.append(forecast.order_quantity(stock, due, **prices))
        balance = stock + due.pop(0) - sales.y.iloc[week]
        stock, lost = balance.clip(lower=0), (-balance).clip(lower=0)
        costs.append(HOLDING_COST * stock.sum() + SHORTAGE_COST * lost.sum())
    return f"cost {sum(costs[LEAD_TIME:]):.0f}"


TASKS = {
    **{name: (name, last_windows) for name in SOURCES},
    "new_juice": ("juice", new_items),
    "new_vn2": ("vn2", new_items),
    "cut_bakery": ("bakery", cut_short),
    "vn2_orders": ("vn2", orders),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    parser.add_argument("tasks", nargs="*", default=list(TASKS), help=", ".join(TASKS))
    parser.add_argument("--back", type=int, default=0, help="leave out so many final rows")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.tasks:
        source, task = TASKS[name]
        sales, start = read(args.shared, SOURCES[source], args.back), time.process_time()
        print(f"{name}: {task(sales)}; {time.process_time() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
