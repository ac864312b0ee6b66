from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
from helpers import Z, assignments, dense, experiment, random_experiment, tiny_graph, two_step_set
from scipy import stats

import gatekit as gk
from gatekit.estimators.baselines import PROPENSITY_DRAWS, exposure, exposure_weights


def is_exposed(S, w, q):
    q = Fraction(str(q))
    return (S * (w[:, None] == w)).sum(1) * q.denominator >= S.sum(1) * q.numerator


def test_difference_in_means_is_welchs():
    exp, _ = random_experiment()
    treated, control = exp.outcome[exp.treatment == 1], exp.outcome[exp.treatment == 0]
    fit = gk.difference_in_means(exp)
    assert fit.estimate == pytest.approx(treated.mean() - control.mean())
    welch = stats.ttest_ind(treated, control, equal_var=False)
    assert fit.estimate / fit.std_error == pytest.approx(welch.statistic)


@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize("q", [0.5, 0.6, 0.75, 1])
def test_propensities_and_unbiasedness_by_listing_every_assignment(q, steps):
    A = dense(tiny_graph())
    S = A if steps == 1 else two_step_set(A)
    exp = experiment(tiny_graph(), [0, 1] * 4, design=gk.Bernoulli(0.3))
    rule = exposure(exp, q, steps, None)
    y0, y1, neither = np.random.default_rng(0).normal(size=(3, 8))
    chances, mean = np.zeros((2, 8)), 0.0
    for w, chance in assignments(np.full(8, 0.3)):
        met = is_exposed(S, w, q)
        chances += chance * np.array([met & ~w, met & w])
        y = np.where(met, np.where(w, y1, y0), neither)
        mean += chance * exposure_weights(w, rule.under(w), rule.propensity, 8) @ y
    np.testing.assert_allclose(gk.propensities(exp, q=q, steps=steps), chances)
    assert mean == pytest.approx(np.mean(y1 - y0))


def test_weighted_propensities_are_simulated_to_within_their_error():
    graph = tiny_graph()
    nx.set_edge_attributes(graph, {e: 1 + k % 4 for k, e in enumerate(graph.edges)}, "weight")
    exact = sum(c * (is_exposed(dense(graph), w, 0.6) & w) for w, c in assignments([0.5] * 8))
    found = gk.propensities(experiment(graph, [0, 1] * 4), q=0.6, rng=0)[1]
    assert np.all(abs(found - exact) < Z * np.sqrt(exact * (1 - exact) / PROPENSITY_DRAWS))


def test_hajek_equals_a_plain_twin():
    exp, A = random_experiment()
    w, d = exp.treatment, A.sum(1)
    inverse = is_exposed(A, w, 0.75) / (0.5 * stats.binom.sf(np.ceil(0.75 * d) - 1, d, 0.5))
    arms = [inverse * w, inverse * (1 - w)]
    fit = gk.hajek(exp, rng=0)
    means = [np.average(exp.outcome, weights=a) for a in arms]
    assert [fit.mean_treated, fit.mean_control] == pytest.approx(means)
    assert fit.n_exposed == tuple(np.count_nonzero(a) for a in arms)
    assert fit.effective_size == pytest.approx([a.sum() ** 2 / (a @ a) for a in arms])


@pytest.mark.parametrize("estimator", [gk.hajek, gk.horvitz_thompson])
def test_nobody_exposed(estimator):
    exp = experiment(nx.cycle_graph(8), [0, 1] * 4)
    with pytest.raises(gk.InputError, match=r"Nobody is exposed.*q=0\.75.*'w'"):
        estimator(exp)
    with pytest.raises(gk.InputError, match="q must be"):
        estimator(exp, q=75)
