"""Speed and memory, side by side with peers. Each time is a median of whole public calls."""

import argparse
import copy
import cProfile
import importlib
import math
import os
import platform
import pstats
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numba
import numpy as np
import pandas as pd
from common import HERE, PANELS, add_arguments, split, statsforecast

import skcount
from skcount import INAR, INGARCH, AutoINGARCH, Panel, PeriodicINGARCH
from skcount._estimator import fitted_model
from skcount.kernels.jit import KERNELS
from skcount.zeros import LogisticZeros, PeriodicZeros

TRUTH = {"intercept": 2.0, "obs_1": 0.3, "mean_1": 0.5}


def timed(work, seconds=1.5):
    """The median time of a call, after one that warms it up, and its result."""
    result, times = work(), []
    while len(times) < 3 or sum(times) < seconds:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def show(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def report(work, ours, loglik=None, *peers):
    """Each peer is a name, a time and perhaps a log-likelihood, or None."""
    print(
        f"{work}: {show(ours)}" + (f", log-likelihood {loglik:.4f}" if loglik else ""), flush=True
    )
    for name, seconds, theirs in filter(None, peers):
        print(
            f"    {name}: {show(seconds)}, ratio {seconds / ours:.3g}"
            + (f", log-likelihood {theirs:.4f}" if theirs else "")
        )


def r_peer(task, name, table):
    output = "absent"
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(file := Path(folder) / "data.csv", index=False)
            output = subprocess.run(
                ["Rscript", HERE / "peers.R", task, file],
                capture_output=True,
                text=True,
                check=True,
            ).stdout
    if output == "absent":
        print(f"skipped: {name} is absent")
        return None
    return name, *map(float, output.split())


def tscount(task, y):
    return r_peer(task, "tscount", y.to_frame("y"))


def simulated(n):
    return pd.Series(INGARCH(fixed=TRUTH).simulate(n, random_state=0)[0])


def fits(args):
    for n in (1_000, 100_000):
        y = simulated(n)
        seconds, model = timed(lambda y=y: INGARCH().fit(y=y))
        peer = tscount("tsglm", y)
        report(f"Poisson (1,1), n = {n:,}", seconds, model.loglik_, peer)
        seconds = timed(lambda y=y: INGARCH().fit(y=y).covariance())[0]
        report("the same with standard errors", seconds, None, peer)
    campy = pd.read_csv(args.shared / "data/campy.csv")["cases"]
    model = INGARCH().fit(y=campy)
    report(
        "bootstrap, 100 refits",
        timed(lambda: model.bootstrap(100).std())[0],
        None,
        tscount("se", campy),
    )
    seconds = timed(lambda: model.forecast(12).interval(0.95))[0]
    report(
        "12-step forecast with intervals",
        seconds,
        None,
        tscount("predict", campy),
    )
    ehec = pd.read_csv(args.shared / "data/ehec.csv")["cases"]
    seconds, model = timed(lambda: INGARCH(1, 0, family="nbinom", drop=1).fit(y=ehec))
    peer = r_peer("hhh4", "hhh4", ehec.to_frame("y"))
    report("NB INARCH(1), ehec", seconds, model.loglik_, peer)
    seconds = timed(lambda: model.fit(y=ehec).covariance())[0]
    report("the same with standard errors", seconds, None, peer)

    wave = {f"intercept[{s}]": 2 + 1.5 * math.sin(2 * math.pi * s / 52) for s in range(1, 53)}
    y = pd.Series(PeriodicINGARCH(52, fixed={**TRUTH, **wave}).simulate(1000, random_state=0)[0])
    for name, zeros in (("", None), (" with periodic zeros", PeriodicZeros(52))):
        seconds, model = timed(
            lambda zeros=zeros: PeriodicINGARCH(52, zero_inflation=zeros).fit(y=y)
        )
        report(f"period 52{name}, n = 1,000", seconds, model.loglik_)
    large = INGARCH(
        1, 0, family="nbinom", fixed={"intercept": 5e5, "obs_1": 0.5, "dispersion": 0.01}
    )
    y = pd.Series(large.simulate(1000, random_state=0)[0])
    large.fit(y=y)
    report(
        "RPS of 1,000 NB counts near 1e6",
        timed(lambda: skcount.metrics.ranked_probability_score(y, large.one_step()))[0],
    )


def quantiles(args):
    hours = np.arange(24 * 7 * 8)
    means = 3000 * np.exp(0.5 * np.sin(2 * np.pi * hours / 24))
    y = pd.Series(np.random.default_rng(0).negative_binomial(30, 30 / (30 + means)))
    models = [
        AutoINGARCH(period=24),
        INGARCH(family="nbinom", seasonality=24),
        INGARCH(),
        INAR(1),
        INAR(2),
    ]
    for model in models:
        model.fit(y=y)
        alone = timed(lambda model=model: model.forecast(168))[0]
        both = timed(lambda model=model: model.forecast(168).quantiles(np.arange(1, 10) / 10))[0]
        print(
            f"{model}, 168 counts in the thousands: forecast {show(alone)}, and with nine "
            f"quantiles {show(both)}; {both / alone:.1f} times"
        )


def statsmodels_zinb(X, y):
    try:
        from statsmodels.discrete.count_model import ZeroInflatedNegativeBinomialP
    except ImportError:
        print("skipped: statsmodels is absent")
        return None
    design = X.assign(constant=1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seconds, result = timed(
            lambda: ZeroInflatedNegativeBinomialP(y, design, design).fit(maxiter=500, disp=0)
        )
    return "statsmodels", seconds, result.llf


def regressions(args):
    for n in (1_000, 100_000):
        rng = np.random.default_rng(0)
        X = pd.DataFrame(rng.normal(size=(n, 5)), columns=list("abcde"))
        mean, odds = (
            np.exp(1 + X @ [0.3, -0.2, 0.1, 0.2, 0.0]),
            np.exp(-1 + X @ [0.5, 0.0, -0.5, 0.0, 0.2]),
        )
        y = pd.Series(
            rng.negative_binomial(2, 2 / (2 + mean)) * (rng.random(n) > odds / (1 + odds))
        )
        model = INGARCH(
            0,
            0,
            family="nbinom",
            link="log",
            zero_inflation=LogisticZeros(list(X)),
            mean_columns=list(X),
        )
        seconds = timed(lambda model=model, X=X, y=y: model.fit(X, y))[0]
        peers = statsmodels_zinb(X, y), r_peer("zeroinfl", "pscl", X.assign(y=y))
        report(
            f"ZINB regression, 5 covariates in both parts, n = {n:,}",
            seconds,
            model.loglik_,
            *peers,
        )


@numba.njit
def dedicated_pass(y, start, intercept, obs, mean):
    """The likelihood, gradient and expected information of Poisson (1,1), and of nothing else."""
    value = g0 = g1 = g2 = i00 = i01 = i02 = i11 = i12 = i22 = d0 = d1 = d2 = 0.0
    last = lam = start
    for count in y:
        d0, d1, d2 = 1.0 + mean * d0, last + mean * d1, lam + mean * d2
        lam, last = intercept + obs * last + mean * lam, count
        r = 1.0 / lam
        value += count * math.log(lam) - lam
        g0, g1, g2 = g0 + (count * r - 1) * d0, g1 + (count * r - 1) * d1, g2 + (count * r - 1) * d2
        i00, i01, i02 = i00 + r * d0 * d0, i01 + r * d0 * d1, i02 + r * d0 * d2
        i11, i12, i22 = i11 + r * d1 * d1, i12 + r * d1 * d2, i22 + r * d2 * d2
    return value, g0, g1, g2, i00, i01, i02, i11, i12, i22


def one_pass(args):
    for n in (10_000, 100_000):
        y, theta = simulated(n), np.array(list(TRUTH.values()))
        model = fitted_model(INGARCH().fit(y=y))  # A pass has no public call.
        objective, counts = model.leader.objective(model.record), y.to_numpy(float)
        ours = timed(lambda objective=objective, theta=theta: objective.derivatives(theta))[0]
        theirs = timed(lambda counts=counts: dedicated_pass(counts, 10.0, *TRUTH.values()))[0]
        print(
            f"one pass, n = {n:,}: {ours / n * 1e9:.1f} ns a count; dedicated loop "
            f"{theirs / n * 1e9:.1f} ns; {ours / theirs:.2f} times its time"
        )


def panels(args):
    for name, (_, h, season) in PANELS.items():
        train, runs = split(args.shared, name)[0], {1: [], 2: []}
        for n_jobs in (1, 2) * 6:  # In turn, so that a slow spell of the machine hits both.
            start = time.perf_counter()
            panel = Panel(AutoINGARCH(), n_jobs=n_jobs, progress=False)
            panel.fit(y=train).forecast(h).interval(0.9)
            runs[n_jobs].append(time.perf_counter() - start)
        times = {n_jobs: float(np.median(seconds[1:])) for n_jobs, seconds in runs.items()}
        peers = []
        for length in (season, 1):
            theirs = statsforecast(args.statsforecast, train, h, length, ["AutoETS"])
            peers.append(
                theirs
                and (f"AutoETS, season length {length}", float(theirs["AutoETS seconds"]), None)
            )
        report(f"Panel(AutoINGARCH()) on {name}, one core", times[1], None, *peers)
        report("the same on two cores", times[2], None, ("one core", times[1], None))


def daily(args):
    rng, days = np.random.default_rng(0), pd.date_range("2023-01-02", periods=731)
    weekly = np.exp(0.4 * rng.normal(size=(7, 500)))[days.day_of_week]
    yearly = np.exp(np.outer(np.sin(days.day_of_year / 58.1), rng.normal(0, 0.3, 500)))
    means = rng.lognormal(0, 1, 500) * weekly * yearly * rng.gamma(5, 0.2, (731, 500))
    y = pd.DataFrame(rng.poisson(means), days)
    panel = Panel(AutoINGARCH()).fit(y=y[:-1])
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "model.json"
        seconds = timed(lambda: (skcount.save(panel, file), skcount.load(file)))[0]
        report(
            f"500 series of two years, {file.stat().st_size / 1e6:.1f} MB: save and load", seconds
        )
    report("a day's update", timed(lambda: copy.copy(panel).update(y=y[-1:]))[0])


def in_new_process(code, **environment):
    """The wall time of some code in a new process, and the numbers that it prints."""
    start = time.perf_counter()
    output = subprocess.run(
        [sys.executable, "-P", "-c", code],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=True,
    )
    return time.perf_counter() - start, [float(word) for word in output.stdout.split()]


def cold_warm_up(**environment):
    code = """import time, skcount
start = time.perf_counter()
skcount.warm_up()
print(time.perf_counter() - start)"""
    with tempfile.TemporaryDirectory() as cache:
        return in_new_process(code, NUMBA_CACHE_DIR=cache, **environment)[1][0]


def start_up(args):
    code = """import time, skcount
start = time.perf_counter()
skcount.INGARCH({}).fit(y=[3, 1, 4, 1, 5, 0, 2, 6, 5, 3, 5, 8, 0, 7, 0, 3])
print(time.perf_counter() - start)"""
    for name, options in (
        ("ZINB", "family='nbinom', zero_inflation=skcount.zeros.ConstantZeros()"),
        ("Poisson", ""),
    ):
        with tempfile.TemporaryDirectory() as cache:
            report(
                f"first {name} (1,1) fit, compiling",
                in_new_process(code.format(options), NUMBA_CACHE_DIR=cache)[1][0],
            )
    block = (HERE.parents[1] / "README.md").read_text("utf-8").split("```python\n")[1]
    example = f"def print(*values): ...\n{block.partition('```')[0]}"
    installs = {"from source": {}}
    if args.wheel_site:
        installs["precompiled"] = {"PYTHONPATH": args.wheel_site}
    for name, path in installs.items():
        with tempfile.TemporaryDirectory() as cache:
            first, second = (
                in_new_process(example, NUMBA_CACHE_DIR=cache, **path)[0] for _ in "12"
            )
        report(f"the README's example, {name}", first, None, ("its second run", second, None))
    peers = []
    if args.release:
        peers.append(("the release", cold_warm_up(PYTHONPATH=args.release), None))
    report("warm_up()", cold_warm_up(), None, *peers)
    ours, imports = (
        np.median([in_new_process(program)[0] for _ in range(7)])
        for program in (code.format(""), "import sklearn.base, pandas, numba")
    )
    print(
        f"first fit in a later process: {show(ours)}; importing scikit-learn, pandas and numba: "
        f"{show(imports)}; {show(ours - imports)} more"
    )


_GROWTH = """import time, numpy as np, pandas as pd
from skcount import INGARCH, AutoINGARCH, Panel
def memory(field):
    return int(open("/proc/self/status").read().split(field + ":")[1].split()[0]) / 1024
work = lambda y: {work}
y = {data}
work(y.iloc[:200] if y.ndim == 1 else y.iloc[:, :200])
open("/proc/self/clear_refs", "w").write("5")
before, start = memory("VmRSS"), time.perf_counter()
work(y)
print(time.perf_counter() - start, memory("VmHWM") - before)"""


def growth(args):
    if sys.platform != "linux":
        print("skipped: peak memory is read from /proc")
        return
    series = (
        "INGARCH().fit(y=y)",
        f"pd.Series(INGARCH(fixed={TRUTH}).simulate(SIZE, random_state=0)[0])",
    )
    draws = "pd.DataFrame(np.random.default_rng(0).negative_binomial(0.5, 0.5, (45, SIZE)))"
    panel = "Panel(AutoINGARCH(), progress=False).fit(y=y).forecast(6).interval(0.9)", draws
    for unit, size, runs, (work, data) in (
        ("counts", 100_000, 5, series),
        ("series", 3_000, 1, panel),
    ):
        small, large = (
            np.median(
                [
                    in_new_process(_GROWTH.format(work=work, data=data.replace("SIZE", str(n))))[1]
                    for _ in range(runs)
                ],
                axis=0,
            )
            for n in (size, 10 * size)
        )
        print(
            f"{size:,} to {10 * size:,} {unit}: {show(small[0])} to {show(large[0])} "
            f"({large[0] / small[0]:.1f}-fold), "
            f"{small[1]:.0f} MB to {large[1]:.0f} MB ({large[1] / small[1]:.1f}-fold)"
        )


_LARGE = """import resource, time, zlib, numpy as np, pandas as pd
from skcount import AutoINGARCH, Panel
rng, days = np.random.default_rng(0), pd.date_range("2011-01-29", periods=1913)
sales = np.empty((30_490, days.size), dtype=np.int32)
season = np.exp(0.2 * (days.day_of_week >= 5) + 0.1 * np.sin(days.day_of_year.to_numpy() / 58.1))
for row in sales:  # A drifting level, a late launch and spells off the shelf, as in retail.
    mean = season * rng.lognormal(-0.6, 1.2) * np.exp(np.cumsum(rng.normal(0, 0.015, days.size)))
    mean[: max(rng.integers(-1500, 1500), 0)] = 0
    for first in rng.integers(days.size, size=3):
        mean[first : first + rng.integers(60)] = 0
    row[:] = rng.poisson(mean * rng.gamma(3, 1 / 3, days.size))
y, start = pd.DataFrame(sales.T, days, copy=False), time.perf_counter()
forecast = Panel(AutoINGARCH(), n_jobs={n_jobs}).fit(y=y).forecast(28)
forecast.interval(0.9)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
print(zlib.crc32(forecast.mean().to_numpy().tobytes()))"""


def large_panel(args):
    if sys.platform != "linux":
        print("skipped: peak memory is read in Linux's units")
        return
    (seconds, memory, checksum), (alone, _, of_alone) = (
        in_new_process(_LARGE.format(n_jobs=n_jobs))[1] for n_jobs in (2, 1)
    )
    print(
        f"30,490 series of 1,913 days: {show(seconds)} on two cores, with {memory:.2f} GB in all; "
        f"{show(alone)} on one, with {'the same' if checksum == of_alone else 'OTHER'} means"
    )


def in_kernels(args):
    """The share of some common calls that is spent in compiled code."""
    sys.path.insert(0, str(args.shared / "benchmarks"))
    works = importlib.import_module("timing")
    for name in works.TARGETS:
        work = getattr(works, name)()
        with warnings.catch_warnings(action="ignore"):
            seconds = timed(work)[0]
            with cProfile.Profile() as profile:  # It slows Python down, but not the kernels.
                work()
        self_times = {place: row[2] for place, row in pstats.Stats(profile).stats.items()}
        kernels = {(kernel.__code__.co_filename, kernel.__code__.co_name) for kernel in KERNELS}
        compiled = sum(
            spent
            for (file, _, function), spent in self_times.items()
            if (file, function) in kernels
        )
        print(f"{name}: {show(seconds)}, {compiled / seconds:.0%} in kernels", flush=True)


def main():
    sections = {
        section.__name__: section
        for section in (
            fits,
            quantiles,
            regressions,
            one_pass,
            panels,
            in_kernels,
            daily,
            start_up,
            growth,
            large_panel,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--wheel-site", help="a folder that a precompiled wheel is installed in")
    parser.add_argument("--release", help="a checkout of an earlier release, to time its warm_up")
    args = parser.parse_args()
    print(
        f"skcount {skcount.__version__}, Python {platform.python_version()}, numba "
        f"{numba.__version__}, {os.cpu_count()} cores"
    )
    skcount.warm_up()
    for name in args.only:
        sections[name](args)


if __name__ == "__main__":
    main()
