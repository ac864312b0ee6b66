"""The paper's three simulation studies."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gatekit import datasets, simulate
from gatekit.common.arrays import Array, Floats, Seed
from gatekit.common.errors import check_count, generator
from gatekit.estimators.baselines import difference_in_means, hajek
from gatekit.estimators.cross_fitting import crossfit
from gatekit.estimators.least_squares import ols
from gatekit.experiment import Experiment
from gatekit.features.names import Features
from gatekit.inference.intervals import critical_value
from gatekit.paper.data_tables import knowingly, script_features, script_hajek
from gatekit.paper.printed import TABLE2_COLUMNS, TABLE2_INDEX
from gatekit.results import Estimate
from gatekit.simulate.models import peer_response
from gatekit.simulate.studies import Estimator

LEVEL = 0.9


def _adjusted(features: Features, seed: int, exp: Experiment) -> Estimate:
    with knowingly():
        return ols(exp, features, se="iid", recenter=False, rng=seed)


def _adjustment(features: Features, rng: np.random.Generator) -> Estimator:
    """The paper's estimator. With one seed, all runs share Algorithm 1's 200 draws."""
    return partial(_adjusted, features, int(rng.integers(2**32)))


def _hajek(as_published: bool) -> Estimator:
    return script_hajek if as_published else partial(hajek, se=None)


def _college(name: str) -> Experiment:
    # Only the network and the design are used: a study draws its own assignments.
    return simulate.experiment(datasets.load_facebook(name).network, rng=0)


@dataclass(frozen=True, kw_only=True)
class _ScriptSlopes(simulate.SeparateSlopes):
    def mean(self, exp: Experiment, w: Array) -> Floats:
        with knowingly():
            return super().mean(exp, w)


def table2(
    *, as_published: bool = True, n_draws: int = 1000, rng: Seed = None, n_jobs: int | None = None
) -> pd.DataFrame:
    """The difference in means (``dm``) and least squares (``adj``) in 16 linear models.

    The index holds each arm's slopes on ``frac1`` and on a second feature, which is the
    walk-counted ``frac2`` as published and ``num1`` as written. Coverage is of 90%
    intervals. See :doc:`/book/notebooks/07-linear-simulation`.

    Parameters
    ----------
    as_published : bool
        Follow the author's scripts if true, and the paper's text if false.
    n_draws : int
        The number of simulated experiments.
    rng : int or numpy.random.Generator, optional
        The seed.
    n_jobs : int, optional
        The number of workers, or -1 for all cores.

    Returns
    -------
    pandas.DataFrame
        A row for each model, with the true effect ``tau``, and each estimator's ``bias``, ``sd``,
        ``se_ratio`` and ``coverage`` in columns such as ``bias_dm`` and ``bias_adj``.

    Examples
    --------
    >>> gk.paper.table2(n_draws=2, rng=0)["tau"].round(2).unique().tolist()
    [1.0, 1.05, 1.2, 1.25]
    """
    exp, rng = _college("caltech"), generator(rng)
    features: Features = ["frac1", script_features(exp)["frac2"] if as_published else "num1"]
    grid = itertools.product([0, 0.2], [0, 0.05], [0, 0.1], [0, 0.01])
    models = {
        (c1, c2, t1, t2): _ScriptSlopes(features=features, control=(0, c1, c2), treated=(1, t1, t2))
        for t1, t2, c1, c2 in grid
    }
    estimators = {"dm": difference_in_means, "adj": _adjustment(features, rng)}
    found = simulate.study(
        exp, models, estimators, n_draws=n_draws, level=LEVEL, rng=rng, n_jobs=n_jobs
    )
    table = pd.DataFrame(index=pd.MultiIndex.from_tuples(list(models), names=TABLE2_INDEX))
    for name, rows in found.groupby("estimator"):
        table["tau"] = rows["true_effect"].to_numpy()
        for measure in ("bias", "sd", "se_ratio", "coverage"):
            table[f"{measure}_{name}"] = rows[measure].to_numpy()
    return table[TABLE2_COLUMNS]


def dynamic(
    *, as_published: bool = True, n_draws: int = 1000, rng: Seed = None, n_jobs: int | None = None
) -> pd.DataFrame:
    """The study behind Figures 4 and 5: four estimators in 40 cells of the dynamic model.

    As published, ``adj2`` counts walks and Hájek has the scripts' propensities.
    See :doc:`/book/notebooks/08-dynamic-simulation`.

    Parameters
    ----------
    as_published : bool
        Follow the author's scripts if true, and the paper's text if false.
    n_draws : int
        The number of simulated experiments.
    rng : int or numpy.random.Generator, optional
        The seed.
    n_jobs : int, optional
        The number of workers, or -1 for all cores.

    Returns
    -------
    pandas.DataFrame
        A row for each ``network``, ``sigma``, ``periods``, ``gamma`` and ``estimator`` (``dm``,
        ``hajek``, ``adj1``, ``adj2``), with the columns of :func:`gatekit.simulate.study` for 90%
        intervals. ``coverage_as_plotted`` divides the error by the variance, as Figure 5 did.

    Examples
    --------
    >>> table = gk.paper.dynamic(n_draws=2, rng=0)
    >>> table[["network", "gamma", "estimator", "true_effect", "mean"]].tail(4).round(2)
         network  gamma estimator  true_effect  mean
    156  caltech    1.0        dm          4.0  1.02
    157  caltech    1.0     hajek          4.0  3.43
    158  caltech    1.0      adj1          4.0  2.03
    159  caltech    1.0      adj2          4.0  6.81
    """
    rng, cell = generator(rng), ["sigma", "periods", "gamma"]
    networks = {
        "small-world": simulate.experiment(simulate.small_world(rng=rng), rng=0),
        "caltech": _college("caltech"),
    }
    models = {
        (sigma, periods, gamma): simulate.Dynamic(sigma=sigma, periods=periods, gamma=gamma)
        for sigma, periods, gamma in itertools.product([1, 3], [2, 4], [0, 0.25, 0.5, 0.75, 1])
    }
    tables = []
    for network, exp in networks.items():
        second = script_features(exp)["frac2"] if as_published else "frac2"
        estimators = {
            "dm": difference_in_means,
            "hajek": _hajek(as_published),
            "adj1": _adjustment(["frac1"], rng),
            "adj2": _adjustment(["frac1", second], rng),
        }
        runs = simulate.runs(
            exp, models, estimators, n_draws=n_draws, level=LEVEL, rng=rng, n_jobs=n_jobs
        )
        reach = critical_value(LEVEL) * runs["std_error"] ** 2
        plotted = runs.assign(conf_low=runs["estimate"] - reach, conf_high=runs["estimate"] + reach)
        table = simulate.summarize(runs)
        table["coverage_as_plotted"] = simulate.summarize(plotted)["coverage"]
        keys = pd.DataFrame(table.pop("model").tolist(), columns=cell)
        tables.append(pd.concat([keys, table], axis=1).assign(network=network))
    table = pd.concat(tables, ignore_index=True)
    return table[["network", *table.columns.drop("network")]]


@dataclass(frozen=True, kw_only=True)
class ScriptNonlinear(simulate.OutcomeModel):
    """The response behind the published Table 3, for :mod:`gatekit.simulate`.

    It differs from :class:`gatekit.simulate.Nonlinear` in three ways. The 0.03 multiplies
    the number of treated neighbours. The random part of the direct effect has standard
    deviation 2, and not variance 2. The direct effect multiplies one fixed, unrelated
    assignment, drawn from `seed`, so it is only noise.

    Parameters
    ----------
    seed : int
        The seed of the unrelated assignment. Do not draw the experiment with the same one.

    Examples
    --------
    >>> exp = gk.simulate.experiment(gk.simulate.small_world(rng=0), rng=0)
    >>> round(gk.paper.ScriptNonlinear().true_effect(exp), 1)
    3.6
    """

    # An experiment drawn with the same seed would get the same coins, so this is not 0.
    seed: int = 2019

    def _unrelated(self, n: int) -> Array:
        return generator(self.seed).random(n) < 0.5

    def mean(self, exp: Experiment, w: Array) -> Floats:
        _, number, curves = peer_response(exp, w)
        return np.asarray(-5 + 4 * self._unrelated(len(w)) + 0.03 * number + curves)

    def draw(self, exp: Experiment, *, rng: Seed = None) -> Floats:
        rng, n = generator(rng), len(exp.ids)
        return np.asarray(super().draw(exp, rng=rng) + 2 * rng.normal(0, 2, n) * self._unrelated(n))


def table3(
    *,
    as_published: bool = True,
    n_draws: int = 200,
    gam_bootstrap_runs: int | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Estimators under the nonlinear response on the Stanford network.

    The published "GAM" had no smooth terms, so ``crossfit_linear`` is its row, and exists only
    as published. See :doc:`/book/notebooks/09-nonlinear-simulation`.

    Parameters
    ----------
    as_published : bool
        Follow the author's scripts if true, and the paper's text if false.
    n_draws : int
        The number of simulated experiments.
    gam_bootstrap_runs : int, optional
        The number of runs, by default `n_draws`, in which the real GAM gets a standard error. Its
        bootstrap refits it 50 times a run, so fewer runs, or 0, save time.
    rng : int or numpy.random.Generator, optional
        The seed.
    n_jobs : int, optional
        The number of workers, or -1 for all cores.

    Returns
    -------
    pandas.DataFrame
        The rows ``dm``, ``hajek``, ``ols``, ``crossfit_linear`` and ``crossfit_gam``. The columns
        are the true effect ``tau``, ``mean``, ``sd``, ``se_ratio`` (the mean standard error over
        ``sd``), ``rmse`` and ``n_undefined``.

    Examples
    --------
    >>> gk.paper.table3(n_draws=2, gam_bootstrap_runs=0, rng=0)[["tau", "mean"]].round(2)
                      tau  mean
    dm               6.34 -0.01
    hajek            6.34  5.91
    ols              6.34  6.62
    crossfit_linear  6.34  6.61
    crossfit_gam     6.34  6.23
    """
    n_bootstrapped = n_draws if gam_bootstrap_runs is None else gam_bootstrap_runs
    check_count("gam_bootstrap_runs", n_bootstrapped, 0)
    exp, rng, features = _college("stanford"), generator(rng), ["frac1", "num1"]
    model = ScriptNonlinear(seed=int(rng.integers(2**32))) if as_published else simulate.Nonlinear()
    options: dict[str, Any] = {"n_folds": 2, "recenter": False, "n_draws": 50}
    fitted: Callable[..., Estimate] = partial(crossfit, features=features, **options)
    estimators: dict[str, Estimator] = {
        "dm": difference_in_means,
        "hajek": _hajek(as_published),
        "ols": _adjustment(features, rng),
        **(
            {"crossfit_linear": partial(fitted, learner="linear", se="iid")} if as_published else {}
        ),
        "crossfit_gam": partial(fitted, learner="gam", se=None),
    }
    table = simulate.study(exp, model, estimators, n_draws=n_draws, rng=rng, n_jobs=n_jobs)
    table = table.set_index("estimator").rename_axis(None).rename(columns={"true_effect": "tau"})
    errors = []
    for _ in range(n_bootstrapped):
        run = exp.replace(treatment=exp.draw(rng=rng)[:, 0])
        run = run.replace(outcome=model.draw(run, rng=rng))
        errors.append(fitted(run, learner="gam", se="iid", rng=rng, n_jobs=n_jobs).std_error)
    if errors:
        table.loc["crossfit_gam", "se_ratio"] = np.mean(errors) / table["sd"]["crossfit_gam"]
    # The difference in means has a standard error, but not for this estimand.
    table.loc["dm", "se_ratio"] = np.nan
    return table[["tau", "mean", "sd", "se_ratio", "rmse", "n_undefined"]]
