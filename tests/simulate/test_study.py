from functools import partial

import networkx as nx
import numpy as np
import pytest
from helpers import Z, assert_rate, random_experiment

import gatekit as gk
from gatekit import simulate
from gatekit.estimators import standard_errors
from gatekit.estimators.regression import Regression

MODELS = {delta: simulate.LinearInMeans(delta=delta) for delta in (0, 1, 2)}


def test_measures_equal_their_definitions():
    exp, _ = random_experiment()
    runs = simulate.runs(exp, MODELS[1], gk.difference_in_means, n_draws=50, level=0.5, rng=0)
    row, tau = simulate.summarize(runs).iloc[0], MODELS[1].true_effect(exp)
    error = runs["estimate"].to_numpy() - tau
    assert row[["bias", "sd", "rmse", "se_ratio", "coverage"]].tolist() == pytest.approx(
        [
            error.mean(),
            error.std(ddof=1),
            np.sqrt(np.mean(error**2)),
            runs["std_error"].mean() / error.std(ddof=1),
            np.mean(abs(error) < 0.6745 * runs["std_error"]),
        ]
    )


def test_monte_carlo_errors_match_the_spread_between_studies():
    exp, _ = random_experiment(n=60)
    runs = simulate.runs(exp, MODELS[0], gk.difference_in_means, n_draws=10_000, level=0.7, rng=0)
    studies = simulate.summarize(runs.assign(model=runs["draw"] % 100))
    for measure in ["bias", "sd", "se_ratio", "rmse", "coverage"]:
        ratio = studies[f"{measure}_mcse"].mean() / studies[measure].std()
        assert ratio == pytest.approx(1, abs=Z / np.sqrt(2 * 100)), measure


def test_weights_are_worked_out_once_an_assignment(monkeypatch):
    exp, calls, original = random_experiment()[0], [], Regression.of
    monkeypatch.setattr(Regression, "of", lambda *args: calls.append(1) or original(*args))
    seen = []
    runs = simulate.runs(
        exp, MODELS, lambda e: seen.append(e) or gk.ols(e, "frac1"), n_draws=5, rng=0
    )
    # An assignment has the user's regression, and the one with num1 behind the degree warning.
    assert len(calls) == 2 * 5
    afresh = [gk.ols(exp.replace(treatment=e.treatment, outcome=e.outcome), "frac1") for e in seen]
    assert runs["std_error"].tolist() == [fit.std_error for fit in afresh]


def test_algorithm_1_runs_once_a_study_and_nothing_is_kept_afterwards(monkeypatch):
    exp, calls, original = random_experiment()[0], [], standard_errors.quick_variance_factors
    monkeypatch.setattr(
        standard_errors, "quick_variance_factors", lambda *a: calls.append(1) or original(*a)
    )
    paper = partial(gk.ols, features="frac1", se="iid", n_draws=20, rng=0)
    seen = []
    runs = simulate.runs(exp, MODELS, lambda e: seen.append(e) or paper(e), n_draws=5, rng=0)
    assert len(calls) == 1
    assert runs["std_error"].tolist() == [paper(e).std_error for e in seen]
    assert len(calls) == 1 + len(seen)


def test_a_study_tells_designs_and_missing_outcomes_apart():
    exp, expected = random_experiment()[0], []

    def variants(run):
        other = run.replace()
        other.design = gk.Bernoulli(0.45)
        gaps = run.replace(outcome=np.where(np.arange(150) < 30, np.nan, run.outcome))
        return run, other, gaps

    def paper(run):
        return gk.ols(run, "num1", se="iid", n_draws=20, rng=0)

    def estimator(run):
        expected.append((run, [paper(e).std_error for e in variants(run)]))
        return paper(run)

    simulate.runs(exp, MODELS, estimator, n_draws=2, rng=0)
    for run, inside in expected:
        assert inside == [paper(e).std_error for e in variants(run)]


def test_undefined_runs_are_counted_and_mistakes_are_not_swallowed():
    exp = simulate.experiment(nx.complete_graph(12), rng=0)
    row = simulate.study(
        exp, MODELS[0], partial(gk.hajek, q=0.4, se=None), n_draws=1000, rng=0
    ).iloc[0]
    # Both arms are exposed only when the split is 6 to 6.
    assert_rate(np.arange(1000) >= row["n_undefined"], 924 / 4096)
    with pytest.raises(gk.InputError, match="frac1"):
        simulate.study(exp, MODELS[0], partial(gk.ols, features="frac_1"), n_draws=2)


def test_a_study_seeds_estimators_that_have_no_seed():
    exp, _ = random_experiment()
    first, second = (simulate.runs(exp, MODELS, gk.hajek, n_draws=3, rng=0) for _ in range(2))
    assert first.equals(second)
