"""`check_features`, and the degree warning that `ols` gives by itself."""

import pickle
import re
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import assert_rate, dense, experiment, random_experiment, row_shares, warned
from scipy import sparse, stats
from twins import DESIGNS, SHAPES, case, design_variance, feature_matrix, linear_fit

import gatekit as gk
from gatekit.reuse import Store, run_of_study

MODELS = ["as given", "degree", "shape", "reach", "all"]
NUMBERS = ["estimate", "std_error", "conf_low", "conf_high"]
FEW = {"n_draws": 12, "rng": 0}
BY_DEGREE = "well-connected"


def rows(check):
    return check.tidy().set_index("model")


def said(check, words):
    return any(words in note for note in check.notes)


def assert_rows_are_fits(exp, features):
    """Each row is what a user gets by typing the names that it says were added."""
    check = gk.check_features(exp, features, level=0.8, **FEW)
    table = rows(check)
    assert list(table.index) == MODELS
    for model, row in table.dropna(subset="estimate").iterrows():
        fit = gk.ols(exp, [*features, *filter(None, row["added"].split(", "))], **FEW)
        expected = [fit.estimate, fit.std_error, *fit.confint(0.8)]
        assert list(row[NUMBERS]) == pytest.approx(expected, rel=1e-6, abs=1e-9), model
        if row["added"]:
            given = table.loc["as given", "estimate"]
            assert row["change"] == pytest.approx(fit.estimate - given, rel=1e-6, abs=1e-9)
    assert check.interval == tuple(table.loc[check.model, ["conf_low", "conf_high"]])
    assert said(check, f"that of the model {check.model!r}")
    return check


@pytest.mark.parametrize("design", DESIGNS)
def test_each_row_is_least_squares_with_the_features_added(design):
    check = assert_rows_are_fits(case("random", design, 600, missing=True).exp, ["frac1"])
    assert list(rows(check).loc[["degree", "reach"], "added"]) == ["num1", "lim2"]
    assert "num1>=1" in rows(check).loc["shape", "added"]
    assert check.model == "all"
    assert said(check, "guarantee does not apply") == (design != "bernoulli")


@pytest.mark.parametrize(
    ("features", "degree", "reach"),
    [
        ([], "frac1, num1", "lim2"),
        (["num1", "p"], "frac1", "lim2"),
        (["lim1"], "num1", "lim2"),
        (["frac1", "frac2"], "num1, num2", "lim3"),
        (["frac1", "num1", "lim2"], "", "lim3"),
        (["num1>=1"], "frac1, num1", "lim2"),
    ],
)
def test_what_is_added_follows_from_the_features(features, degree, reach):
    table = rows(assert_rows_are_fits(case("random", n=600).exp, features))
    assert list(table.loc[["degree", "reach"], "added"]) == [degree, reach]
    singles = {name for added in table["added"][1:4] for name in added.split(", ") if name}
    assert sorted(table.loc["all", "added"].split(", ")) == sorted(singles)


@pytest.mark.parametrize("variant", ["+isolated", "+directed", "+weighted"])
def test_rows_on_other_kinds_of_network(variant):
    check = assert_rows_are_fits(case("random" + variant, n=600).exp, ["frac1"])
    assert rows(check).loc["shape", "added"]
    assert said(check, "guarantee does not apply") == (variant == "+weighted")


@pytest.mark.parametrize("weight", [2 / 3, 1 / 3, 2e-7 / 3, 2e7 / 3, 1e6])
def test_the_threshold_for_any_friend_can_be_typed_whatever_the_weights(weight):
    c = case("random", n=300)
    exp = experiment(sparse.csr_array(weight * c.A), c.w, c.y, gk.Bernoulli(0.4))
    name = rows(gk.check_features(exp, ["frac1"], **FEW)).loc["shape", "added"].split(", ")[0]
    np.testing.assert_array_equal(gk.features.values(exp, [name])[name], c.A @ c.w > 0)


@pytest.mark.parametrize("design", ["bernoulli", "cuts"])
@pytest.mark.parametrize("variant", ["", "+isolated+directed+weighted"])
@pytest.mark.parametrize("shape", SHAPES)
def test_degenerate_networks_fail_only_where_the_users_own_model_does(shape, variant, design):
    c = case(shape + variant, design)
    if linear_fit(c, [feature_matrix(c.A, "frac1")]) is None:
        with pytest.raises(gk.InputError, match="cannot identify"):
            gk.check_features(c.exp, ["frac1"], **FEW)
    else:
        assert np.isfinite(assert_rows_are_fits(c.exp, ["frac1"]).interval).all()


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("name", ["random", "random+isolated+directed+weighted"])
def test_the_statistic_equals_its_dense_twin(name, design):
    c = case(name, design, 120, missing="+" in name)
    table, share = rows(gk.check_features(c.exp, ["frac1"], **FEW)), feature_matrix(c.A, "frac1")
    for model, added in [("degree", "num1"), ("reach", "lim2")]:
        S = [share, feature_matrix(c.A, added)]
        rich, plain = linear_fit(c, S), linear_fit(c, S, n_moving=1)
        # psi - psi' is linear in the weights and their gradients. The residuals are the richer.
        both = rich._replace(a=rich.a - plain.a, g=rich.g - np.pad(plain.g, [(0, 0), (0, 1)]))
        variance, df = design_variance(c, S, both, [True, added == "num1"])
        z = both.a @ np.nan_to_num(c.y) / variance**0.5
        found = table.loc[model, ["statistic", "p_value"]]
        assert list(found) == pytest.approx([z, 2 * stats.t.sf(abs(z), df)], rel=1e-6), model


def test_each_layer_is_checked_along_itself():
    c = case("random", n=600)
    kin = nx.gnp_random_graph(600, 0.005, seed=5)
    both = experiment({"ring": nx.cycle_graph(600), "kin": kin}, c.w, c.y)
    layered = rows(gk.check_features(both, [gk.features.fraction(layer="kin")], **FEW))
    alone = rows(gk.check_features(experiment(kin, c.w, c.y), ["frac1"], **FEW))
    assert layered.loc["all", "added"] == "num1@kin, num1>=1@kin, frac1>=1@kin, lim2@kin"
    np.testing.assert_allclose(layered.drop(columns="added"), alone.drop(columns="added"))


def test_equal_degrees_leave_the_degree_unchecked():
    exp = case("ring", n=240).exp
    check = gk.check_features(exp, ["frac1"], **FEW)
    assert said(check, "num1 is a combination of the features")
    assert np.isnan(rows(check).loc["degree", "statistic"])
    assert "num1," not in rows(check).loc["all", "added"]
    assert not warned(gk.ols(exp, ["frac1"]), BY_DEGREE)


def test_in_pairs_nothing_can_be_added():
    exp = case("pairs", n=240).exp
    check = gk.check_features(exp, ["frac1"], **FEW)
    assert check.interval == pytest.approx(gk.ols(exp, ["frac1"]).confint())
    assert sum("cannot be checked" in note for note in check.notes) == 3
    assert not warned(check)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_network_with_no_edges(weighted):
    c = case("ring")
    # An edge list with a column of weights, whose only row is a loop.
    loop = pd.DataFrame({"source": [0], "target": [0], "strength": [2.0]})
    network = gk.Network.from_edges(loop, weight="strength") if weighted else nx.empty_graph(60)
    exp = experiment(network, c.w, c.y)
    check = gk.check_features(exp, ["frac1"], **FEW)
    fit, cautious = gk.difference_in_means(exp), rows(check).loc[check.model]
    assert list(cautious[NUMBERS[:2]]) == pytest.approx([fit.estimate, fit.std_error])
    assert rows(check)["statistic"].isna().all()


@pytest.mark.parametrize("level", [0.0, 3.0, 1e9 / 7])
@pytest.mark.parametrize("effect", [0, 2])
def test_a_perfect_fit_raises_no_alarm(level, effect):
    c = case("random", n=600)
    exp = c.exp.replace(outcome=level + effect * (c.w + row_shares(c.A) @ c.w))
    check = gk.check_features(exp, ["frac1"], **FEW)
    assert not warned(check, "data say otherwise")
    assert not warned(gk.ols(exp, ["frac1"]), BY_DEGREE)
    assert check.interval == pytest.approx([effect * (1 + c.A.any(1).mean())] * 2, abs=1e-5)


def test_a_check_that_cannot_be_computed_is_a_note(monkeypatch):
    monkeypatch.setattr("gatekit.diagnostics.feature_check._MOST_WALKS", 10)
    check = assert_rows_are_fits(case("random", n=120).exp, ["frac1", "lim2"])
    assert said(check, "The reach check cannot be computed")
    assert rows(check).loc["reach", NUMBERS].isna().all()
    assert check.model == "degree"


def test_too_few_outcomes_for_all_the_checks_together():
    c = case("random", n=120)
    # Six outcomes an arm leave room for one more feature and its control, and not for two.
    connected = np.flatnonzero(c.A.any(1))
    kept = np.r_[connected[c.w[connected]][:6], connected[~c.w[connected]][:6]]
    exp = c.exp.replace(outcome=np.where(np.isin(np.arange(120), kept), c.y, np.nan))
    check = assert_rows_are_fits(exp, ["frac1"])
    assert said(check, "cannot be fitted together")
    assert check.model == rows(check).loc[["degree", "reach"], "std_error"].idxmax()


@pytest.mark.parametrize(("p", "n"), [(0.2, 48), (0.2, 50), (0.8, 48), (0.8, 50), (0.5, 324)])
def test_an_end_is_checked_where_twenty_units_are_expected(p, n):
    # On a ring, a unit and both of its neighbours share an arm with the chance p^3 or (1 - p)^3.
    observed, rng = np.arange(n) >= 10, np.random.default_rng(0)
    y = np.where(observed, rng.normal(size=n), np.nan)
    exp = experiment(nx.cycle_graph(n), rng.random(n) < 0.5, y, gk.Bernoulli(p))
    check = gk.check_features(exp, [], **FEW)
    for name, who, chance in [("num1>=1", "control", 1 - p), ("frac1>=1", "treated", p)]:
        expected = observed.sum() * chance**3
        assert (name in rows(check).loc["shape", "added"]) == (expected >= 20)
        assert said(check, f"expects {round(expected)} {who} unit") == (expected < 20)


def runs(spillover, n_runs, n=600):
    """Experiments on a power law, with a direct effect of 1 and fixed noise."""
    graph, store = nx.barabasi_albert_graph(n, 2, seed=0), Store(64)
    A, noise = dense(graph), 0.5 * np.random.default_rng(0).normal(size=n)
    exp, degree = experiment(graph, np.arange(n) % 2), A.sum(1)
    tau = 1 + np.mean(spillover(degree, degree))
    for w in exp.draw(n_draws=n_runs, rng=1).T:
        with run_of_study(0, store, Store(0)):
            yield exp.replace(treatment=w, outcome=noise + w + spillover(A @ w, degree)), tau


@pytest.mark.parametrize(
    ("spillover", "model", "words"),
    [(lambda k, d: k / 2, "degree", BY_DEGREE), (lambda k, d: 3.0 * (k > 0), "shape", "line")],
    ids=["slope in proportion to degree", "any friend"],
)
def test_wrong_features_are_warned_of_and_the_cautious_interval_covers(spillover, model, words):
    found = []
    for exp, tau in runs(spillover, 60):
        check = gk.check_features(exp, ["frac1"], level=0.9, n_draws=30)
        low, high = rows(check).loc["as given", ["conf_low", "conf_high"]]
        alarm = warned(check, words)
        found.append([bool(alarm), low < tau < high, check.interval[0] < tau < check.interval[1]])
        for note in alarm:
            assert re.search("with (.*) added", note)[1] == rows(check).loc[model, "added"]
    alarms, given, cautious = np.transpose(found)
    assert_rate(alarms, 0.95, 1)
    assert_rate(given, 0, 0.2)
    assert_rate(cautious, 0.9)


def test_right_features_are_rarely_warned_of():
    checks = [
        gk.check_features(exp, ["frac1"], n_draws=30) for exp, _ in runs(lambda k, d: k / d, 200)
    ]
    assert_rate([bool(warned(check, "data say otherwise")) for check in checks], 0.025, 0.1)
    # Each statistic has a variance of 1, so a test that never warns fails here.
    for p_values in np.transpose([check.tidy()["p_value"][1:] for check in checks]):
        assert_rate(p_values < 0.3, 0.3)


def test_ols_warns_when_the_degree_check_does_and_is_otherwise_unchanged():
    decisions = []
    for exp, _ in runs(lambda k, d: k / 12, 25):
        before, check = gk.ols(exp, ["frac1"]), gk.check_features(exp, ["frac1"], n_draws=2)
        assert warned(before, BY_DEGREE) == warned(check, BY_DEGREE)
        decisions.append(bool(warned(before, BY_DEGREE)))
        assert decisions[-1] == (rows(check).loc["degree", "p_value"] < 0.025)
        assert before.estimate == gk.ols(exp, ["frac1"], se=None).estimate
        assert before.estimate == pytest.approx(rows(check).loc["as given", "estimate"])
        assert gk.ols(exp, ["frac1"]).summary() == before.summary()
    assert 0 < sum(decisions) < len(decisions)


def test_the_degree_warning_is_a_note_for_a_share_without_its_count():
    ((exp, _),) = runs(lambda k, d: k, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for options in ({}, {"se": "hc2"}, {"se": "iid", "recenter": False}):
            assert warned(gk.ols(exp, ["frac1"], **options, **FEW), "with num1 added")
    for features, se in [(["frac1", "num1"], "design"), (["num1"], "design"), (["frac1"], None)]:
        assert not warned(gk.ols(exp, features, se=se), BY_DEGREE)


def test_a_check_can_be_pickled_and_repeated():
    exp, A = random_experiment(n=300, degree=3)
    features = [gk.features.function(lambda w: np.sqrt(A @ w))]
    check = gk.check_features(exp, features, **FEW)
    table = check.tidy()
    table["estimate"] = 0
    for other in (pickle.loads(pickle.dumps(check)), gk.check_features(exp, features, **FEW)):
        assert other.tidy().equals(check.tidy())
        assert (other.interval, other.summary()) == (check.interval, check.summary())
    assert check.tidy().loc[0, "estimate"] == pytest.approx(gk.ols(exp, features, **FEW).estimate)


@pytest.mark.parametrize("option", [{"level": 95}, {"n_draws": 1}, {"rng": -1}, {"rng": "a"}])
def test_bad_options_are_refused(option):
    with pytest.raises(gk.InputError, match=next(iter(option))):
        gk.check_features(random_experiment()[0], ["frac1"], **option)
