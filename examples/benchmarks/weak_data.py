"""Coverage where the data are weak, and how often clean data get a warning."""

import argparse
import itertools
import re
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import retail
import suite
from common import add_arguments
from joblib import Parallel, delayed

from skcount import INGARCH, AutoINGARCH, CoupledINGARCH, Nowcaster, Panel

DAYS = pd.date_range("2023-01-02", periods=400)
WEEKS = pd.date_range("2015-01-05", periods=212, freq="W-MON")
MAX_DELAY = 14
#: The share of reports that is held back on each of the last days, until after the nowcast.
HOLDING_BACK = {
    "none": [],
    "85% for two days": [0.85, 0.85],
    "half for two days": [0.5, 0.5],
    "more each day": [0.2, 0.4, 0.6, 0.8],
}
#: What the warnings on stray cells and dates, lower bounds and refuted assumptions say.
DOUBTS = {
    "stray cell": "One such cell|but for .* Such cells|looks like numbers",
    "stray date": "No row lies between|long after the last row|before it happened",
    "lower bounds": "no upper limit to demand|on is censored",
    "exposure": "far from proportional",
    "stale series": "went blank before",
    "subtotal": "looks like the total",
    "copies": "copies of others|look like duplicates",
    "thin reports": "has far fewer",
    "new outbreak": "are still rising",
}


def negative_binomial(rng, means, size):
    return rng.poisson(means * rng.gamma(size, 1 / size, np.shape(means)))


def inside(distribution, counts):
    bounds = distribution.interval(0.9)
    return ((bounds["lower"] <= counts) & (counts <= bounds["upper"])).to_numpy()


def censored_trial(estimator, mean, size, shelf, seed):
    """The share that sold out, and how a forecast of the next week's demand fares."""
    demand = pd.Series(negative_binomial(np.random.default_rng(seed), np.full(207, mean), size))
    demand, later = demand[:200], demand[200:]
    X = (demand >= shelf).to_frame("sold_out")
    with warnings.catch_warnings(action="ignore"):
        forecast = estimator.fit(X, demand.clip(upper=shelf)).forecast(7)
    in_total = inside(forecast.total(), later.sum()).item()
    return X.mean().item(), inside(forecast, later).mean(), in_total, forecast.mean().mean() / mean


def censoring(args):
    models = {
        "automatic": AutoINGARCH(censored="sold_out"),
        "log link": INGARCH(1, 0, link="log", family="nbinom", censored="sold_out"),
    }
    designs, rows = [(0.2, 1), (1, 1), (2, 1), (5, 4), (20, 16)], {}
    for name, (mean, shelf), size in itertools.product(models, designs, (1000, 5)):
        trials = Parallel(args.jobs)(
            delayed(censored_trial)(models[name], mean, size, shelf, seed)
            for seed in range(args.trials)
        )
        rows[name, mean, shelf, size] = *np.mean(trials, axis=0)[:3], np.median(trials, axis=0)[3]
    table = pd.DataFrame(rows, ["sold out", "days inside", "weeks inside", "over the truth"]).T
    return table.rename_axis(["model", "mean", "shelf", "size"])


def line_list(rng, rate, n_days=150):
    """Each day brings 30% of what is still unreported."""
    days = DAYS[:n_days]
    wave = np.exp(0.3 * np.sin(np.arange(n_days) / 20 + rng.uniform(0, 2 * np.pi)))
    final = pd.Series(rng.poisson(rate * wave), days)
    ds = days.repeat(final)
    delays = np.minimum(rng.geometric(0.3, len(ds)) - 1, MAX_DELAY)
    return pd.DataFrame({"ds": ds, "reported": ds + pd.to_timedelta(delays, "D")}), final


def nowcaster():
    return Nowcaster(INGARCH(1, 0, family="nbinom"), max_delay=MAX_DELAY)


def thinned_trial(rate, shares, seed):
    """The share of the last three counts that lie in their intervals."""
    rng = np.random.default_rng(seed)
    reports, final = line_list(rng, rate)
    today = final.index[-1]
    for day, share in zip(final.index[len(final) - len(shares) :], shares, strict=True):
        is_held = (reports["reported"] == day) & (rng.random(len(reports)) < share)
        reports.loc[is_held, "reported"] = today + pd.Timedelta(days=1)
    with warnings.catch_warnings(action="ignore"):
        nowcast = nowcaster().fit(y=reports, as_of=today).nowcast()
    return inside(nowcast, final[nowcast.index])[-3:].mean()


def thinning(args):
    def coverage(rate, shares):
        trials = (delayed(thinned_trial)(rate, shares, seed) for seed in range(args.trials))
        return np.mean(Parallel(args.jobs)(trials))

    return pd.DataFrame(
        {
            f"{rate} a day": {name: coverage(rate, shares) for name, shares in HOLDING_BACK.items()}
            for rate in (5, 40, 1000)
        }
    )


def outbreak_trial(estimator, quiet_mean, growth, n_weeks, seed):
    """Whether the 95% bound holds eight districts' total in four weeks, and if a warning comes."""
    weeks_in = np.maximum(np.arange(212) - 207 + n_weeks, 0)
    means = np.outer(quiet_mean * growth**weeks_in, np.ones(8))
    y = pd.DataFrame(negative_binomial(np.random.default_rng(seed), means, 20), WEEKS)
    with warnings.catch_warnings(record=True, action="always") as caught:
        total = estimator.fit(y=y[:208]).forecast(4, n_paths=500).aggregate()
    is_warned = any(DOUBTS["new outbreak"] in str(one.message) for one in caught)
    return y.iloc[-1].sum() <= total.ppf(0.95).iloc[-1], is_warned


def outbreaks(args):
    models = {"coupled": CoupledINGARCH(), "panel": Panel(AutoINGARCH(), progress=False)}
    designs, rows = [(2, 1.15, 15), (0.5, 1.3, 10), (20, 1.1, 12), (2, 1.3, 6)], {}
    for name, design in itertools.product(models, designs):
        trials = Parallel(args.jobs)(
            delayed(outbreak_trial)(models[name], *design, seed) for seed in range(args.trials)
        )
        rows[name, *design] = np.mean(trials, axis=0)
    table = pd.DataFrame(rows, ["below the bound", "warned"]).T
    return table.rename_axis(["model", "quiet mean", "growth", "weeks"])


def doubts(work):
    """How many series get each kind of warning, of how many. ``work`` returns a fitted model."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = work()
    texts = [str(one.message) for one in caught]
    texts = [text for text in texts if "doubtful rows" not in text]  # Those are in status_.
    found = Counter(series=len(model.status_) if isinstance(model, Panel) else 1)
    if isinstance(model, Panel):
        texts += model.status_.tolist()
    for (kind, pattern), text in itertools.product(DOUBTS.items(), texts):
        if re.search(pattern, text):
            n_series = re.match(r"(\d+) series", text)
            found[kind] += int(n_series[1]) if n_series else 1
    return found


def suite_doubts(shared, task):
    train, test = list(suite.splits(shared, task, 0))[-1]

    def work():
        model = Panel(AutoINGARCH(), progress=False).fit(y=train)
        model.update(y=test).forecast(1)
        return model

    return doubts(work)


def retail_doubts(shared, source):
    sales = retail.read(shared, source, 0)
    return doubts(lambda: sales.fitted(sales.y))


def report_doubts(shared, name, max_delay):
    """At 20 dates of the table's second half."""
    reports = pd.read_csv(shared / f"data/reports/{name}.csv.gz", parse_dates=["ds", "reported"])
    dates = np.sort(reports["ds"].unique())
    model = Nowcaster(INGARCH(0, 0), max_delay=max_delay)
    picked = np.random.default_rng(0).choice(dates[len(dates) // 2 :], 20, replace=False)
    return sum((doubts(lambda d=date: model.fit(y=reports, as_of=d)) for date in picked), Counter())


def simulated_doubts(seed):
    """Series of all sizes with a price, opening hours, and a shelf that is mostly enough."""
    rng = np.random.default_rng(seed)
    days = DAYS[: rng.choice([30, 100, 400])]
    X = pd.DataFrame({"price": rng.lognormal(0, 0.2, len(days))}, days)
    X["hours"] = rng.choice([4.0, 8.0, 12.0], len(days))
    levels = np.exp(
        rng.normal(1, 2, 100) + np.cumsum(rng.normal(0, 0.03, (len(days), 100)), axis=0)
    )
    by_day = (1 + 0.3 * (days.day_of_week >= 5)) * X["hours"] / 8 / X["price"]
    means = levels * by_day.to_numpy()[:, None]
    demand = pd.DataFrame(negative_binomial(rng, means, rng.choice([0.5, 3, 50])), days)
    shelf = np.ceil(1.5 * means + 2)
    X = pd.concat(dict.fromkeys(demand, X)).assign(sold_out=(demand >= shelf).unstack())
    model = Panel(AutoINGARCH(exposure="hours", censored="sold_out"), progress=False)
    return doubts(lambda: model.fit(X, np.minimum(demand, shelf)))


def simulated_report_doubts(seed):
    rng = np.random.default_rng(seed)
    reports, final = line_list(rng, rng.choice([1, 5, 40, 300]))
    return doubts(lambda: nowcaster().fit(y=reports, as_of=final.index[-1]))


def false_alarms(args):
    found = {name: suite_doubts(args.shared, task) for name, task in suite.TASKS.items()}
    found |= {name: retail_doubts(args.shared, one) for name, one in retail.SOURCES.items()}
    found["covid reports"] = report_doubts(args.shared, "covid", 40)
    found["dengue reports"] = report_doubts(args.shared, "dengue", 10)
    found["simulated"] = sum(map(simulated_doubts, range(args.trials)), Counter())
    trials = map(simulated_report_doubts, range(5 * args.trials))
    found["simulated reports"] = sum(trials, Counter())
    table = pd.DataFrame(found).T.fillna(0).astype(int)
    return pd.concat([table, table.sum().to_frame("all").T])


def main():
    studies = {study.__name__: study for study in (censoring, thinning, outbreaks, false_alarms)}
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    parser.add_argument("--only", nargs="*", choices=studies, default=list(studies))
    parser.add_argument("--trials", type=int, default=40)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    for name in args.only:
        print(name, studies[name](args).round(2).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
