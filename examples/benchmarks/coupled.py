"""CoupledINGARCH beside R's hhh4: held-out scores, and speed."""

import argparse
import shutil
import subprocess
import sys

import numpy as np
from common import HERE, add_arguments, sums_inside
from epidemics import HELD_OUT, counts, geography, reference_model
from speed import in_new_process, report, show, timed

from skcount import CoupledINGARCH, metrics, warm_up


def held_out(args):
    for name, (n, theirs) in HELD_OUT.items():
        y = counts(args.shared, name)
        model = CoupledINGARCH(**geography(args.shared, name), period=52).fit(y=y[:n])
        ahead = model.rolling_forecast(y=y[n - 3 :], horizon=4)
        inside = []
        scores = -model.score(y=y[n:]), metrics.log_score(y[n:], ahead)
        for origin in range(n, len(y) - 3, 4):
            total = model.update(y=y[:origin]).forecast(4).aggregate()
            inside += sums_inside(total, y[origin : origin + 4].sum(axis=1))
        print(
            f"{name}: log score {scores[0]:.3f} at one step and {scores[1]:.3f} at four; hhh4's "
            f"stated {theirs[0]:.3f} and {theirs[1]:.3f}; sums covered {np.mean(inside):.0%}"
        )


def reference_fit(args):
    model, X, y = reference_model(args.shared, 7)
    seconds = timed(lambda: model.fit(X, y).summary())[0]
    peer = None
    if shutil.which("Rscript"):
        command = ["Rscript", HERE / "hhh4.R", args.shared / "data/surveillance"]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        peer = None if output == "absent" else ("hhh4", *map(float, output.split()))
    if peer is None:
        print("skipped: hhh4 is absent")
    report("flu in 140 districts, with standard errors", seconds, model.loglik_, peer)


_LARGE = """import resource, time, numpy as np, pandas as pd
from scipy.sparse import diags_array, kronsum
from skcount import CoupledINGARCH
grid = kronsum(*(diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n)) for n in (50, 60))).tocsr()
rng, weeks = np.random.default_rng(0), pd.date_range("2015-01-05", periods=260, freq="W-MON")
people, y = rng.lognormal(0, 0.7, 3000), np.ones((260, 3000))
for t in range(1, 260):
    wave = np.cos(2 * np.pi * t / 52)
    mean = people * np.exp(wave) + 0.5 * np.exp(0.3 * wave) * y[t - 1] + 0.05 * (grid @ y[t - 1])
    y[t] = rng.poisson(mean * rng.gamma(4, 1 / 4, 3000))
touching = {neighbours}
start = time.perf_counter()
model = CoupledINGARCH(touching, population=pd.Series(people)).fit(y=pd.DataFrame(y, weeks))
forecast = model.forecast(4)
forecast.interval(0.9), forecast.aggregate().interval(0.9)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)"""


def large_map(args):
    if sys.platform != "linux":
        print("skipped: peak memory is read in Linux's units")
        return
    for name, neighbours in (
        ("on a grid", "pd.DataFrame(grid.toarray() > 0)"),
        ("all to all", None),
    ):
        seconds, memory = in_new_process(_LARGE.format(neighbours=neighbours))[1]
        print(f"3,000 series of 260 weeks, {name}: {show(seconds)}, {memory:.2f} GB in all")


def main():
    sections = {section.__name__: section for section in (held_out, reference_fit, large_map)}
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    args = parser.parse_args()
    warm_up()
    for name in args.only:
        sections[name](args)


if __name__ == "__main__":
    main()
