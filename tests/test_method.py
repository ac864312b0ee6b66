"""The full package agrees with the plain version of the method."""

import ast
import inspect

import numpy as np
import pytest
from helpers import Z, experiment
from scipy import sparse
from sklearn.linear_model import Ridge
from twins import adjacency

import gatekit as gk
from gatekit import method

P = 0.4
MATRICES = {"frac1": method.share_treated, "num1": method.number_treated}


@pytest.fixture(params=["random", "random+isolated+directed+weighted"])
def data(request):
    A, rng = sparse.csr_array(adjacency(request.param, 300)), np.random.default_rng(0)
    n = A.shape[0]
    w, age = (rng.random(n) < P).astype(int), rng.normal(size=n)
    y = w + np.sqrt(A @ w) + age + rng.normal(size=n)
    return experiment(A, w, y, gk.Bernoulli(P), age=age), A, w, y, age


@pytest.fixture(params=[[], ["frac1"], ["frac1", "num1"]], ids=str)
def names(request):
    return request.param


def test_least_squares_and_algorithm_1(data, names):
    exp, A, w, y, age = data
    features = method.linear_features([MATRICES[name](A) for name in names], [age])
    fit = gk.ols(exp, [*names, "age"], se="iid", recenter=False, n_draws=30, rng=1)
    means = [method.counterfactual_mean(arm, features, w, y) for arm in method.ARMS]
    assert [fit.mean_control, fit.mean_treated] == pytest.approx(means)
    assert fit.estimate == pytest.approx(method.least_squares(features, w, y))
    assert fit.weights == pytest.approx(method.unit_weights(features, w))
    plain = method.iid_standard_error(features, w, y, P, 30, np.random.default_rng(1))
    assert fit.std_error == pytest.approx(plain)


def test_recentring_and_the_design_standard_error(data, names):
    exp, A, w, y, _ = data
    S = [MATRICES[name](A) for name in names]
    fit = gk.ols(exp, names, se="shiftshare")
    assert fit.estimate == pytest.approx(
        method.least_squares(method.recentred_features(S, P), w, y)
    )
    assert fit.std_error == pytest.approx(method.design_standard_error(S, w, y, P))


def ridge(X, y):
    return Ridge(alpha=5).fit(X, y).predict


@pytest.mark.parametrize(
    ("learner", "plain"),
    [("linear", method.linear_learner), (Ridge(alpha=5, random_state=0), ridge)],
)
def test_cross_fitting(data, learner, plain):
    exp, A, w, y, _ = data
    features = method.linear_features([method.share_treated(A), A])
    fit = gk.crossfit(exp, ["frac1", "num1"], learner=learner, recenter=False, se=None, rng=1)
    folds = method.draw_folds(w, 5, np.random.default_rng(1))
    assert fit.estimate == pytest.approx(method.cross_fitted(features, w, y, plain, folds))


def test_the_bootstrap(data):
    (exp, A, w, y, _), n_draws = data, 300
    options = {"learner": "linear", "recenter": False, "se": "iid", "n_folds": 2}
    fit = gk.crossfit(exp, ["frac1"], n_draws=n_draws, rng=1, **options)
    features, rng = method.linear_features([method.share_treated(A)]), np.random.default_rng(1)
    plain = method.bootstrap_standard_error(
        features, w, y, P, method.linear_learner, 2, n_draws, rng
    )
    # The draws differ, and the ratio of two standard deviations has this Monte Carlo error.
    assert fit.std_error == pytest.approx(plain, rel=Z / np.sqrt(n_draws))


def test_the_method_stands_alone():
    nodes = list(ast.walk(ast.parse(inspect.getsource(method))))
    imported = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    imported += [name.name for node in nodes if isinstance(node, ast.Import) for name in node.names]
    assert {name.split(".")[0] for name in imported} == {"collections", "typing", "numpy", "scipy"}
