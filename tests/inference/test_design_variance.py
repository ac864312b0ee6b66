import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import (
    assert_rate,
    experiment,
    random_experiment,
    row_shares,
    shift_share,
    two_step_set,
)

import gatekit as gk
from gatekit.reuse import Store, run_of_study

pytestmark = pytest.mark.slow


def test_the_plain_form_equals_its_dense_twin():
    exp, A = random_experiment(p=0.3, degree=12)
    S, p = [row_shares(A), A, row_shares(two_step_set(A))], exp.probability

    def X(w):
        return np.column_stack([np.ones(150), *(S_k @ w for S_k in S), exp.units["age"], A @ p])

    estimate, own, caused = shift_share(X, S, exp.treatment, exp.outcome, p)
    fit = gk.ols(exp, ["frac1", "num1", "frac2", "age"], se="shiftshare")
    assert fit.estimate == pytest.approx(estimate)
    assert fit.std_error == pytest.approx(np.linalg.norm(own + caused.sum(0)))


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("network", "features"),
    [
        ("insurance", ["frac1"]),
        ("insurance", ["frac1", "frac2", "num1", "num2"]),
        ("caltech", ["frac1"]),
        ("stanford", ["frac1"]),
    ],
)
def test_placebo_intervals_hold_on_real_outcomes_where_the_papers_do_not(network, features):
    if network == "insurance":
        exp = gk.datasets.load_cai().experiment()
    else:
        data = gk.datasets.load_facebook(network)
        units = data.units.assign(w=data.units["id"] % 2, y=data.units["year"] >= 2008)
        options = {"treatment": "w", "outcome": "y", "id": "id", "design": gk.Bernoulli(0.5)}
        exp = gk.Experiment(units, data.edges, **options)
    covered, store = [], Store(16)
    for w in exp.draw(n_draws=1000, rng=0).T:
        placebo = exp.replace(treatment=w)
        # Inside a study, the features and Algorithm 1's draws are made once.
        with run_of_study(0, store, Store(0)):
            paper = gk.ols(placebo, features, se="iid", recenter=False, rng=0)
            intervals = [fit.confint(0.9) for fit in (gk.ols(placebo, features), paper)]
        covered.append([low < 0 < high for low, high in intervals])
    default, papers = np.transpose(covered)
    assert_rate(default, 0.87, 0.93)
    assert papers.mean() < 0.85


def test_unequal_probabilities_and_the_reciprocal_term_equal_their_twin():
    base, A = random_experiment(n=600, degree=4)
    p, w = np.linspace(0.35, 0.65, 600), base.treatment
    # An effect that friends share is what makes the reciprocal term positive.
    y = base.outcome + 20 * w * np.linalg.eigh(A)[1][:, -40:].sum(1)
    exp, S = experiment(base.network, w, y, gk.Bernoulli("p"), p=p), [row_shares(A)]

    def X(w):
        return np.column_stack([np.ones(600), S[0] @ w, S[0] @ p])

    estimate, own, caused = shift_share(X, S, w, y, p)
    plain, pairs = np.sum((own + caused.sum(0)) ** 2), np.sum(caused * caused.T)
    assert pairs > 0.02 * plain
    assert gk.ols(exp, "frac1").estimate == pytest.approx(estimate)
    assert gk.ols(exp, "frac1", se="shiftshare").std_error ** 2 == pytest.approx(plain)
    assert gk.ols(exp, "frac1").std_error ** 2 == pytest.approx(plain + pairs)


def test_clusters_of_one_are_coin_flips():
    base, _ = random_experiment()
    units = base.units.assign(alone=range(150))
    exp = gk.Experiment(
        units, base.network, treatment="w", outcome="y", design=gk.Clustered("alone", 0.5)
    )
    a, b = (gk.ols(e, ["frac1", "num1", "frac2", "age"]) for e in (base, exp))
    assert (b.estimate, b.std_error, b.df) == pytest.approx((a.estimate, a.std_error, a.df))


def test_equal_clusters_give_neymans_variance_of_the_cluster_means():
    cluster, y = np.arange(120) // 6, np.random.default_rng(0).normal(size=120)
    exp = experiment(nx.path_graph(120), cluster < 8, y, gk.Clustered("c", 0.5), c=cluster)
    means = y.reshape(20, 6).mean(1)
    expected = means[:8].var(ddof=1) / 8 + means[8:].var(ddof=1) / 12
    assert gk.difference_in_means(exp).std_error ** 2 == pytest.approx(expected)


def test_strata_give_the_blocked_estimator_and_its_variance():
    stratum, place = np.divmod(np.arange(600), 30)
    w = place < 10 + stratum % 8
    y = 5 * stratum + np.random.default_rng(0).normal(size=600)
    fit = gk.difference_in_means(
        experiment(nx.path_graph(600), w, y, gk.Stratified("s"), s=stratum)
    )
    cells = pd.Series(y).groupby([w, stratum])
    assert fit.estimate == pytest.approx((cells.mean()[True] - cells.mean()[False]).mean())
    # Only the leverage correction, of about 1 in 300, lies between the two.
    assert fit.std_error**2 == pytest.approx((cells.sem() ** 2).sum() / 20**2, rel=2 / 300)


def test_one_wild_outcome_in_even_arms_leaves_the_interval_holding_and_unwarned():
    exp, _ = random_experiment(n=1000)
    wild = exp.replace(outcome=exp.outcome + 1000 * (np.arange(1000) == 0))
    fits = [
        gk.difference_in_means(wild.replace(treatment=w)) for w in exp.draw(n_draws=50, rng=0).T
    ]
    assert all(fit.p_value > 0.1 for fit in fits)
    assert not any(note.startswith("Warning") for fit in fits for note in fit.notes)
