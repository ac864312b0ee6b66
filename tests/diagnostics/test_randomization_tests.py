import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import (
    DESIGN_COLUMNS,
    DESIGNS,
    Z,
    assert_rate,
    dense,
    enumerated,
    experiment,
    row_shares,
    tiny_graph,
)

import gatekit as gk
from gatekit.reuse import Store, run_of_study

pytestmark = pytest.mark.slow

DRAWS = 4000


def assert_valid(p_values, chance):
    """P(p <= alpha) <= alpha at every alpha that can occur."""
    assert all(chance[p_values <= alpha + 1e-9].sum() <= alpha + 1e-9 for alpha in p_values)


def assert_estimates(found, exact):
    assert abs(found - exact) <= Z * np.sqrt(max(exact * (1 - exact), 0) / DRAWS) + 2 / DRAWS


def two_armed(name):
    W, chance = enumerated(name)
    return W, chance, np.flatnonzero(W.any(axis=1) & ~W.all(axis=1))


@pytest.mark.parametrize("name", DESIGNS)
def test_the_design_check_by_enumeration(name):
    (W, chance, usable), A = two_armed(name), dense(tiny_graph())
    d, p, member = A.sum(1), chance @ W, np.eye(2)[np.arange(8) // 4]
    mean = lambda rows: d[rows].mean() if rows.any() else 0  # noqa: E731
    statistics = np.array(
        [
            [
                (((w - p) @ member) ** 2 / ((p * (1 - p)) @ member)).sum(),
                A[w[:, None] == w].sum() / A.sum(),
                mean(w) - mean(~w),
            ]
            for w in W
        ]
    ).round(5)
    above = np.einsum("j,ijk->ik", chance, statistics[None] >= statistics[:, None])
    below = np.einsum("j,ijk->ik", chance, statistics[None] <= statistics[:, None])
    each = np.minimum(2 * np.minimum(above, below), 1)
    smallest = each.min(axis=1)
    assert_valid(np.array([chance[smallest <= s + 1e-9].sum() for s in smallest]), chance)

    for i in usable[:: len(usable) // 6]:
        columns = DESIGN_COLUMNS | {"half": np.arange(8) // 4}
        exp = experiment(tiny_graph(), W[i], design=DESIGNS[name], **columns)
        check = gk.check_design(exp, "half", n_draws=DRAWS, rng=int(i))
        np.testing.assert_allclose(check.observed, statistics[i], atol=1e-4)
        for found, exact in zip(check.tidy()["p_value"], each[i], strict=True):
            assert_estimates(found / 2, exact / 2)
        # Monte Carlo error can reorder two assignments whose smallest p-values are close.
        slack = 2 * Z * np.sqrt(smallest[i] * 2 / DRAWS)
        low, high = (chance[smallest <= smallest[i] + s].sum() for s in (-slack, slack))
        assert_estimates(check.p_value, np.clip(check.p_value, low, high))


@pytest.mark.parametrize("beyond", [0, 1])
@pytest.mark.parametrize(
    "design", [gk.Bernoulli(0.4), gk.Complete(), gk.Stratified("g"), gk.Clustered("g", 0.4)]
)
def test_the_spillover_test_by_enumeration(design, beyond):
    """On a small network, the p-value is that of a plain twin that lists every assignment."""
    graph, rng = nx.gnp_random_graph(60, 0.05, seed=1), np.random.default_rng(0)
    P, g = row_shares(dense(graph)), np.arange(60) // 2
    w = gk.Clustered("g", 0.4) if isinstance(design, gk.Clustered) else gk.Stratified("g", 0.5)
    w = w.assign(pd.DataFrame({"g": g}), rng=rng).to_numpy()
    baseline = rng.normal(size=60)
    outcome = lambda w: baseline * (1 + w) + beyond * np.sin(3 * P @ w)  # noqa: E731
    exp = experiment(graph, w, outcome(w), design, g=g)
    test = gk.spillover_test(exp, beyond, n_draws=DRAWS, rng=1)
    focal, free = test.focal, test.redrawn
    distance = nx.floyd_warshall_numpy(graph)
    assert distance[np.ix_(focal, free)].min() == beyond + 1

    # The statistic is linear, so its exact distribution is a convolution over the free coins.
    e, X = np.zeros(60), np.column_stack([np.ones(60), *[P @ w] * beyond])
    for rows in (focal & (w == 0), focal & (w == 1)):
        e[rows] = exp.outcome[rows] - X[rows] @ np.linalg.pinv(X[rows]) @ exp.outcome[rows]
    assert np.abs(e).max() > 0.1
    pull = e @ np.linalg.matrix_power(P, beyond + 1) / focal.sum()
    values, chance, centre = listed(design, pull, w, free, g)
    assert test.statistic == pytest.approx(pull[free] @ w[free] - centre)
    size = np.abs(values - centre)
    assert_estimates(test.p_value, chance[size >= abs(test.statistic) - 1e-12].sum())

    # Exactness needs the same units and residuals under every assignment in that list.
    other = next(v for v in exp.draw(n_draws=5, rng=2).T if (v != w).any())
    again = gk.spillover_test(exp.replace(treatment=other, outcome=baseline), beyond, rng=1)
    assert (again.focal == focal).all()
    assert (again.redrawn == free).all()
    np.testing.assert_allclose(outcome(np.where(free, 1 - w, w))[focal], exp.outcome[focal])


def listed(design, pull, w, free, g):
    """Every value of pull'W over the free units, its chance, and its mean."""
    if isinstance(design, gk.Stratified):
        pairs = [np.flatnonzero(free & (g == k)) for k in np.unique(g[free])]
        steps = [
            (pull[u], [0.5, 0.5], [0, 0]) if len(u) == 2 else (pull[u] * w[u], [1], [0])
            for u in pairs
        ]
    elif isinstance(design, gk.Clustered):
        steps = [([0, pull[g == k].sum()], [0.6, 0.4], [0, 0]) for k in np.unique(g[free])]
    else:
        steps = [([0, x], [0.6, 0.4], [0, 1]) for x in pull[free]]
    table = pd.DataFrame({"value": [0.0], "count": [0], "chance": [1.0]})
    for values, chances, counts in steps:
        grown = pd.concat(
            table.assign(
                value=table["value"] + v, count=table["count"] + n, chance=table["chance"] * c
            )
            for v, c, n in zip(values, chances, counts, strict=True)
        )
        # Sums that agree to four places are merged, which keeps the list short.
        grown["key"] = grown["value"].round(4)
        table = grown.groupby(["key", "count"], as_index=False).agg(
            {"value": "first", "chance": "sum"}
        )
    if isinstance(design, gk.Complete):
        table = table[table["count"] == w[free].sum()]
        centre = pull[free].sum() * w[free].mean()
    else:
        centre = sum(np.dot(values, chances) for values, chances, _ in steps)
    return table["value"].to_numpy(), (table["chance"] / table["chance"].sum()).to_numpy(), centre


@pytest.mark.parametrize("name", DESIGNS)
def test_the_spillover_test_is_valid_over_every_assignment_of_a_tiny_graph(name):
    W, chance, usable = two_armed(name)
    graph, baseline = nx.complete_graph(8), np.arange(8) ** 2.0
    graph.remove_edges_from(tiny_graph().edges)
    p_values = np.ones(len(W))
    for i in usable:
        exp = experiment(graph, W[i], baseline * (1 + W[i]), DESIGNS[name], **DESIGN_COLUMNS)
        test = gk.spillover_test(exp, n_draws=2, rng=0)
        alike = (W[:, ~test.redrawn] == W[i, ~test.redrawn]).all(axis=1)
        # The plain twin: the same statistic under every assignment that agrees on the rest.
        e = (
            pd.Series(exp.outcome)[test.focal]
            .groupby(W[i, test.focal])
            .transform(lambda y: y - y.mean())
        )
        weight = chance[alike] / chance[alike].sum()
        exposure = (W[alike] - weight @ W[alike]) @ row_shares(dense(graph))[test.focal].T
        values = exposure @ e.to_numpy() / test.focal.sum()
        assert test.statistic == pytest.approx(values[(W[alike] == W[i]).all(axis=1)][0], abs=1e-9)
        assert all(np.isclose(values, draw).any() for draw in test.draws)
        p_values[i] = weight[np.abs(values) >= abs(test.statistic) - 1e-9].sum()
    assert_valid(p_values, chance)


def real_experiment(network, design):
    if network == "insurance":
        data = gk.datasets.load_cai()
        units = data.units.assign(y=data.units["takeup_survey"], g=data.units["address"])
    else:
        data = gk.datasets.load_facebook(network)
        units = data.units.assign(y=data.units["year"] >= 2008, g=data.units["dorm"].fillna(0))
    if isinstance(design, gk.Clustered):
        units["g"] = gk.graph_clusters(units, data.network, id="id", resolution=10, rng=0)
    exp = gk.simulate.experiment(data.network, units=units, id="id", design=design, rng=0)
    return exp, units["y"].to_numpy(float)


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("network", "design"),
    [
        ("insurance", gk.Bernoulli(0.5)),
        ("insurance", gk.Clustered("g", 0.5)),
        ("caltech", gk.Stratified("g", 0.3)),
    ],
)
def test_size_in_a_thousand_null_runs(network, design):
    # With 19 draws, p <= 0.1 has a chance of exactly 0.1 but for ties, which only lower it.
    (exp, y), rng = real_experiment(network, design), np.random.default_rng(1)
    step = gk.simulate.FixedBaseline(baseline=0, spillover=1).mean
    p_values, store = [], Store(8)
    for w in exp.draw(n_draws=1000, rng=rng).T:
        direct = exp.replace(treatment=w, outcome=y + w)
        one_step = direct.replace(outcome=y + w + step(exp, w) ** 2)
        # Inside a study, the focal units are chosen once.
        with run_of_study(0, store, Store(0)):
            p_values.append(
                [
                    gk.spillover_test(direct, n_draws=19, rng=rng).p_value,
                    gk.spillover_test(one_step, 1, n_draws=19, rng=rng).p_value,
                    gk.check_design(direct, "g", n_draws=59, rng=rng).p_value,
                ]
            )
    none, beyond_one, check = np.transpose(p_values) <= 0.1
    assert_rate(none, 0.1)
    assert_rate(beyond_one, 0.1)
    # Up to six draws tie for each rank of the smallest p-value, so this test is conservative.
    assert_rate(check, 0.0, 0.1)


@pytest.mark.real_data
def test_the_design_check_finds_both_facts_about_the_insurance_data():
    data = gk.datasets.load_cai()
    coins = gk.check_design(data.experiment(), "address", rng=0)
    imbalance = coins.tidy().set_index("statistic").loc["imbalance"]
    assert round(imbalance["observed"], 1) == 63.5
    assert abs(imbalance["expected"] - 173) <= Z * imbalance["sd"] / np.sqrt(999)
    shuffles = gk.check_design(data.experiment(design=gk.Stratified("address")), rng=0)
    sharing = shuffles.tidy().set_index("statistic").loc["sharing"]
    assert sharing[["observed", "expected", "sd"]].round(3).tolist() == [0.524, 0.489, 0.004]
    assert max(imbalance["p_value"], sharing["p_value"], coins.p_value, shuffles.p_value) < 0.01
    assert "does not look like a draw" in shuffles.summary()


def test_spillover_at_two_steps_is_found():
    ring = gk.simulate.small_world(n_units=3000, each_side=2, rng=0)
    exp = gk.simulate.experiment(ring, gk.simulate.Dynamic(gamma=1, periods=3, sigma=0.1), rng=0)
    assert gk.spillover_test(exp, 1, rng=0).p_value < 0.01


def test_a_network_that_is_too_dense_says_so():
    test = gk.spillover_test(experiment(nx.complete_graph(30), np.arange(30) % 2), 1, rng=0)
    assert test.p_value == 1
    assert "too dense" in test.summary()


def test_steps_follow_the_direction_of_every_layer():
    layers = {
        "a": nx.gnp_random_graph(200, 0.005, seed=0, directed=True),
        "b": nx.gnp_random_graph(200, 0.005, seed=1, directed=True),
    }
    test = gk.spillover_test(experiment(layers, np.arange(200) % 2), 2, rng=0)
    distance = nx.floyd_warshall_numpy(nx.compose(*layers.values()))
    assert distance[np.ix_(test.focal, test.redrawn)].min() == 3
