import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial

import cloudpickle
import joblib
import numpy as np
import psutil
import pytest
from helpers import random_experiment

import gatekit as gk

pytestmark = pytest.mark.slow

OLS = partial(gk.ols, features=["frac1"])
JOBS = {
    "bootstrap": lambda exp, **k: gk.crossfit(exp, "frac1", learner="linear", **k).draws,
    "placebo": lambda exp, **k: gk.placebo(exp, gk.hajek, **k).runs["std_error"],
    "study": lambda exp, **k: gk.simulate.runs(exp, gk.simulate.LinearInMeans(), OLS, **k)[
        "estimate"
    ],
}


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_results_are_identical_for_any_workers_and_batches(job, monkeypatch):
    run = partial(job, random_experiment()[0], n_draws=21, rng=0)
    alone = run()
    np.testing.assert_array_equal(run(n_jobs=2), alone)
    monkeypatch.setattr(gk.common.parallel, "_BATCHES_A_WORKER", 2)
    np.testing.assert_array_equal(run(n_jobs=2), alone)
    for backend in ("threading", "multiprocessing"):
        with joblib.parallel_config(backend):
            np.testing.assert_array_equal(run(n_jobs=3), alone)


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_dask_gives_the_same_results(job, cluster):
    run = partial(job, random_experiment()[0], n_draws=21, rng=0)
    alone = run()
    with joblib.parallel_config("dask"):
        np.testing.assert_array_equal(run(n_jobs=-1), alone)


def test_dask_sends_the_network_once_a_worker(cluster):
    exp = gk.simulate.experiment(gk.simulate.small_world(n_units=50_000, rng=0), rng=0)

    def worker_and_copy(e):
        e.network.__dict__.setdefault("mark", (os.getpid(), time.time_ns()))
        fit = gk.difference_in_means(e)
        return replace(fit, estimate=float(hash(e.network.mark) % 2**40))

    def traffic():
        return sum(n.bytes_sent for name, n in psutil.net_io_counters(True).items() if "lo" in name)

    before = traffic()
    with joblib.parallel_config("dask"):
        copies = gk.placebo(exp, worker_and_copy, n_draws=64, rng=0, n_jobs=-1).runs["estimate"]
    assert copies.nunique() <= 2
    # It takes three trips to reach both workers. Sent with each of 32 batches, it would take 64.
    assert traffic() - before < 16 * len(cloudpickle.dumps(exp))


def test_a_workers_failure_surfaces_with_its_cause(cluster):
    def fail(exp):
        return 1 / 0

    for backend in ("loky", "dask"):
        with joblib.parallel_config(backend), pytest.raises(ZeroDivisionError, match="by zero"):
            gk.placebo(random_experiment()[0], fail, n_draws=8, n_jobs=2)


INTERRUPTED = """
import pathlib, sys, time, gatekit as gk

def slow(exp):
    pathlib.Path("started").touch()
    time.sleep(600)

try:
    gk.placebo(gk.datasets.make_villages(rng=0).experiment(), slow, n_jobs=2)
except KeyboardInterrupt:
    sys.exit(130)
"""


@pytest.mark.skipif(os.name != "posix", reason="Ctrl-C is sent as a POSIX signal.")
def test_ctrl_c_stops_every_worker(tmp_path):
    default = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    process = psutil.Popen(
        [sys.executable, "-c", INTERRUPTED],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=default,
    )
    try:
        while not (tmp_path / "started").exists():
            assert process.poll() is None
            time.sleep(0.1)
        workers = process.children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)  # A terminal signals the whole group.
        errors = process.communicate(timeout=120)[1]
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 130
    assert b"Traceback" not in errors
    alive = psutil.wait_procs(workers, timeout=3)[1]
    assert [worker for worker in alive if worker.status() != psutil.STATUS_ZOMBIE] == []
