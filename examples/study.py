"""What the papers' scripts share: their arguments, and simulation studies run in parallel."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone
from tqdm import tqdm

BATCH = 50


def arguments(description, column):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", metavar="CSV", help="analyse this file instead of simulating")
    parser.add_argument("--column", default=column, help="its counts; the first column has dates")
    parser.add_argument(
        "--runs", type=int, default=1000, help="series for each design or bootstrap"
    )
    parser.add_argument("--models", default="", help="only the designs whose name holds this")
    parser.add_argument("--sizes", type=int, nargs="+", help="other sample sizes than the paper's")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--output", metavar="CSV", help="also write the simulation's table here")
    return parser.parse_args()


def read_counts(args):
    return pd.read_csv(args.data, index_col=0, parse_dates=True)[args.column]


def _estimate(truth, n, make_covariates, runs, seed):
    """For each run and method, the estimates, then the log-likelihood and EM's largest fall."""
    rng, results = np.random.default_rng(seed), []
    models = [clone(truth).set_params(fixed=None, method=method) for method in ("mle", "em")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Sparse designs give some series too few counts.
        for _ in range(runs):
            X = make_covariates(n, rng) if make_covariates else None
            y = truth.simulate(n, X, random_state=rng)[0]
            fall = -np.diff(models[1].fit(X, y).loglik_path_).min(initial=0.0)
            results.append(
                [
                    [*model.params_[list(truth.fixed)], model.loglik_, fall]
                    for model in (models[0].fit(X, y), models[1])
                ]
            )
    return results


def _is_finite(run):
    """In some samples a logistic form tends to a step, and its coefficients to infinity."""
    return np.abs(run[:, :-2]).max() < 15


def _summarise(model, runs, error):
    kept = np.array([run for run in np.array(runs) if _is_finite(run)] or runs)
    truth, estimates = pd.Series(model.fixed), kept[..., :-2]
    gaps = np.abs(estimates - truth.to_numpy())
    errors = gaps.mean(axis=0) if error == "MADE" else np.sqrt((gaps**2).mean(axis=0))
    (mle, em), sd = estimates.mean(axis=0), estimates[:, 0].std(axis=0)
    columns = {"true": truth, "MLE": mle, error: errors[0], "EM": em, f"EM {error}": errors[1]}
    return pd.DataFrame({**columns, "SD": sd, "runs": len(kept)})


def run_study(designs, sizes, error, args):
    """Print each design's mean estimates and errors, direct maximisation beside EM.

    ``designs`` maps a name to a model with fixed parameters and a maker of its covariates.
    """
    cells = [(name, n) for name in designs if args.models in name for n in args.sizes or sizes]
    batches = [
        (cell, min(BATCH, args.runs - done), [i, done])
        for i, cell in enumerate(cells)
        for done in range(0, args.runs, BATCH)
    ]
    start, results = time.perf_counter(), {cell: [] for cell in cells}
    tasks = (
        delayed(_estimate)(designs[name][0], n, designs[name][1], *rest)
        for (name, n), *rest in batches
    )
    for batch, result in zip(
        batches,
        tqdm(Parallel(args.n_jobs, return_as="generator")(tasks), total=len(batches), disable=None),
        strict=True,
    ):
        results[batch[0]] += result

    table = pd.concat(
        {cell: _summarise(designs[cell[0]][0], runs, error) for cell, runs in results.items()},
        names=["model", "n", "parameter"],
    )
    print(table.to_string(float_format="%.4f"))
    if args.output:
        table.to_csv(args.output)
    every = [run for runs in results.values() for run in np.array(runs)]
    print(f"\nThe study took {time.perf_counter() - start:.0f} s.")
    for name, finite in (("finite", True), ("infinite", False)):
        runs = [run for run in every if _is_finite(run) == finite]
        gaps = np.array([run[1, -2] - run[0, -2] for run in runs])
        print(
            f"Of {gaps.size:,} fits with {name} estimates, EM ends over 1e-3 below direct "
            f"maximisation in {(gaps < -1e-3).sum()}, and above it in {(gaps > 1e-3).sum()}."
        )
    print(f"EM's likelihood falls in {sum(run[1, -1] > 0 for run in every)}.")
