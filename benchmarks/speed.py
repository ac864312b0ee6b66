"""How fast is gatekit? Run `make bench` on an idle machine.

The results go to benchmarks/results/speed.json, which the book reads. The run with a billion
edges is made only on request: `make bench ARGS="--only billion"`.
"""

import argparse
import contextlib
import io
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
import psutil
from large import billion, sizes

import gatekit as gk
import gatekit.cli

RESULTS = Path(__file__).parent / "results" / "speed.json"
MILLION, FEATURES = 1_000_000, ["frac1", "num1"]


def tables(n: int, hubs: bool = False) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Ten random edges a unit, the worst case for the cache. The global effect is 1.5."""
    rng = np.random.default_rng(0)
    source = rng.integers(n, size=10 * n, dtype=np.int32)
    # Cubing sends a share of 1 / n^(1/3) of all edges to the largest hub.
    target = (n * rng.random(10 * n) ** (3 if hubs else 1)).astype(np.int32)
    w = rng.integers(2, size=n)
    treated = np.bincount(source, w[target], n) + np.bincount(target, w[source], n)
    degree = np.bincount(source, minlength=n) + np.bincount(target, minlength=n)
    y = (w + 0.5 * treated / np.maximum(degree, 1) + rng.normal(size=n)).round(4)
    units = pd.DataFrame({"id": np.arange(n), "w": w, "y": y})
    return units, pd.DataFrame({"source": source, "target": target})


def experiment(units: pd.DataFrame, edges: pd.DataFrame | gk.Network) -> gk.Experiment:
    names = {"id": "id", "treatment": "w", "outcome": "y"}
    return gk.Experiment(units, edges, design=gk.Bernoulli(0.5), **names)


def cold_ols(exp: gk.Experiment, features: list[str] = FEATURES, **options: Any) -> gk.Estimate:
    """A first fit: nothing but the adjacency matrix is left from an earlier one."""
    for operator in ("one_step", "two_steps", "average", "_walks"):
        vars(exp.network.ties).pop(operator, None)
    return gk.ols(exp, features, **options)


def seconds(*jobs: Callable[[], object], repeats: int = 5) -> list[float]:
    """Each job's median time. They take turns, so that a slow spell falls on all alike."""
    times = np.empty((repeats, len(jobs)))
    for row in times:
        for k, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            row[k] = time.perf_counter() - start
    return np.median(times, axis=0).tolist()


def peak_gb(job: Callable[[], object]) -> float:
    """The most memory that a job's arrays hold at once."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e9


def scaling() -> list[dict[str, Any]]:
    rows, small = [], [10**4, 10**5, MILLION]
    for n, hubs in [*((n, hubs) for hubs in (False, True) for n in small), (10 * MILLION, False)]:
        build, repeats = partial(experiment, *tables(n, hubs)), 3 if n > MILLION else 9
        memory = peak_gb(lambda build=build: gk.ols(build(), FEATURES))
        start = time.perf_counter()
        exp = build()
        built = time.perf_counter() - start
        product, fit, share, lim2 = seconds(
            partial(exp.network.adjacency.dot, exp.outcome),
            partial(cold_ols, exp),
            partial(cold_ols, exp, ["frac1"]),
            partial(cold_ols, exp, ["frac1", "lim2"]),
            repeats=repeats,
        )
        row = {"units": n, "hubs": hubs, "largest_degree": int(exp.network.degree.max())}
        row |= {"build": built, "product": product, "ols": fit, "lim2": lim2, "gb": memory}
        row |= {"frac1": share}
        rows.append(row)
    return rows


def markets() -> dict[str, float]:
    """A million units in ten groups, beside the same table on a network with one edge."""
    units = tables(MILLION)[0].assign(market=np.arange(MILLION) % 10)

    def fit() -> gk.Estimate:
        return gk.ols(experiment(units, gk.Network.from_groups(units, "market", id="id")), "frac1")

    def table_alone() -> gk.Estimate:
        return gk.difference_in_means(experiment(units, pd.DataFrame({"i": [0], "j": [1]})))

    times = dict(zip(["table", "groups"], seconds(table_alone, fit), strict=True))
    return times | {"table_gb": peak_gb(table_alone), "groups_gb": peak_gb(fit)}


def from_files() -> dict[str, float]:
    # The child reports its own peak: the kernel's count for it would start from this process's.
    run = "from gatekit.cli import main; main(); print(open('/proc/self/status').read())"
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/units.csv", f"{folder}/edges.csv"]
        for table, file in zip(tables(MILLION), files, strict=True):
            table.to_csv(file, index=False)
        options = [
            "--id",
            "id",
            "--treatment",
            "w",
            "--outcome",
            "y",
            "--p",
            "0.5",
            "--features",
            "frac1,num1",
        ]
        words, printed = ["estimate", *files, *options], []
        read = "import sys, pandas; [pandas.read_csv(file) for file in sys.argv[1:]]"
        jobs = {
            "pandas": lambda: [pd.read_csv(file) for file in files],
            "gatekit": lambda: gatekit.cli.main(words),
            # The same as commands, which adds Python's start and the imports to each.
            "pandas_command": lambda: subprocess.check_call([sys.executable, "-c", read, *files]),
            "gatekit_command": lambda: printed.append(
                subprocess.check_output([sys.executable, "-c", run, *words], text=True)
            ),
        }
        with contextlib.redirect_stdout(io.StringIO()):
            times = dict(zip(jobs, seconds(*jobs.values()), strict=True))
    peak = max(int(text.split("VmHWM:")[1].split()[0]) for text in printed)
    return {**times, "gb": peak * 1024 / 1e9}


def plain_variance(exp: gk.Experiment, n_draws: int, rng: int) -> float:
    """Algorithm 1 for frac1 and num1, as anyone would first write it."""
    A, degree, generator = exp.network.adjacency, exp.network.degree, np.random.default_rng(rng)
    omega = [np.array([1.0, 0, 0]), np.array([1, np.mean(degree > 0), degree.mean()])]
    total = 0.0
    for _ in range(n_draws):
        w = generator.random(len(degree)) < 0.5
        count = A @ w.astype(float)
        X = np.column_stack([np.ones(len(w)), count / np.maximum(degree, 1), count])
        for arm in (0, 1):
            rows = X[w == arm]
            total += omega[arm] @ np.linalg.solve(rows.T @ rows, omega[arm])
    return total / n_draws


def monte_carlo() -> dict[str, float]:
    exp = experiment(*tables(MILLION))
    paper = partial(cold_ols, exp, se="iid", recenter=False, rng=0)
    plain, ours = seconds(
        partial(plain_variance, exp, 20, 0), partial(paper, n_draws=200), repeats=3
    )
    memory = {f"gb_{draws}": peak_gb(partial(paper, n_draws=draws)) for draws in (128, 512)}
    return {"plain": plain / 20, "gatekit": ours / 200, **memory}


def peers() -> list[dict[str, Any]]:
    rows = []
    for n in (5000, 20000):
        for name in ("gatekit", "graphdml", "networkinference"):
            command = [sys.executable, Path(__file__).with_name("peers.py"), name, str(n)]
            found = json.loads(subprocess.check_output(command, text=True).splitlines()[-1])
            rows.append({"units": n, "package": name, "version": version(name), **found})
    return rows


def sorting(rng: int, n_jobs: int) -> None:
    """The best that joblib can do with this machine's two cores."""

    def sort(values: np.ndarray) -> None:
        for _ in range(1500):
            np.sort(values)

    values = np.random.default_rng(rng).normal(size=10_000)
    joblib.Parallel(n_jobs)(joblib.delayed(sort)(values) for _ in range(32))


def parallel() -> list[dict[str, Any]]:
    exp = gk.datasets.make_villages(n_villages=500, rng=0).experiment()
    ols, model = partial(gk.ols, features=FEATURES), gk.simulate.Dynamic(gamma=0.5, periods=4)
    jobs = {
        "bootstrap": partial(gk.crossfit, exp, FEATURES, learner="linear", n_draws=600),
        "placebo": partial(gk.placebo, exp, ols, n_draws=1500),
        "study": partial(gk.simulate.study, exp, model, ols, n_draws=1500),
    }
    jobs["sorting, with nothing shared"] = sorting
    rows = []
    for name, job in jobs.items():
        one, two = seconds(*(partial(job, rng=0, n_jobs=k) for k in (1, 2)), repeats=3)
        rows.append({"job": name, "one": one, "two": two})
    return rows


def reporting() -> list[dict[str, Any]]:
    """The report, beside the analysis that it shows."""
    data, rows = gk.datasets.make_villages(n_villages=500, rng=0), []
    for design in (gk.Bernoulli(0.5), gk.Saturation("village", shares=[0.3, 0.7])):
        options = {"units": data.units, "id": "id", "design": design, "rng": 0}
        exp = gk.simulate.experiment(data.edges, gk.simulate.LinearInMeans(), **options)
        with tempfile.TemporaryDirectory() as folder:
            report = partial(gk.report, exp, gk.ols(exp, "frac1"), f"{folder}/report.html")
            times = seconds(partial(gk.analyze, exp, "frac1", rng=0), report, repeats=3)
        rows.append({"design": type(design).__name__, "analysis": times[0], "report": times[1]})
    return rows


def importing() -> dict[str, float]:
    def run(code: str) -> Callable[[], object]:
        return partial(subprocess.check_call, [sys.executable, "-c", code])

    base, ours = seconds(run("import pandas, scipy.sparse"), run("import gatekit"), repeats=11)
    return {"base": base, "gatekit": ours}


def machine() -> dict[str, Any]:
    names = [
        line for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line
    ]
    return {
        "processor": names[0].split(": ")[1] if names else platform.machine(),
        "cores": os.cpu_count(),
        "memory_gb": psutil.virtual_memory().total / 1e9,
        "python": platform.python_version(),
        **{name: version(name) for name in ("numpy", "scipy", "pandas")},
    }


def main() -> None:
    parts = [machine, importing, from_files, markets, monte_carlo, peers, parallel, scaling, sizes]
    parts.append(reporting)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[p.__name__ for p in [*parts, billion]])
    only = parser.parse_args().only or [part.__name__ for part in parts]
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    for part in [*parts, billion]:
        if part.__name__ in only:
            found = results[part.__name__] = part()
            table = pd.DataFrame(found if isinstance(found, list) else [found])
            RESULTS.write_text(json.dumps(results, indent=1) + "\n")
            print(f"\n{part.__name__}\n{table.round(4).to_string(index=False)}", flush=True)


if __name__ == "__main__":
    main()
