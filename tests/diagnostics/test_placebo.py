"""Placebos, and with them the coverage of every estimator under every design."""

from functools import partial

import calibration
import numpy as np
import pytest
from helpers import Z, assert_rate

import gatekit as gk

pytestmark = pytest.mark.slow

DESIGNS = {
    "bernoulli": gk.Bernoulli(0.5),
    "unequal": gk.Bernoulli("p"),
    "complete": gk.Complete(0.4),
    "stratified": gk.Stratified("village", 0.5),
    "clustered": gk.Clustered("hamlet", 0.5),
}
ESTIMATORS = {
    "dm": gk.difference_in_means,
    "ols": partial(gk.ols, features=["frac1", "num1"]),
    "threshold": partial(gk.ols, features=[gk.features.threshold(count=3)], n_draws=30),
    "hajek": partial(gk.hajek, q=0.6, n_draws=30),
    "ht": partial(gk.horvitz_thompson, q=0.6, n_draws=30),
    "crossfit": partial(gk.crossfit, features="frac1", learner="linear", n_folds=2, n_draws=20),
}


def villages(design):
    data = gk.datasets.make_villages(n_villages=40, village_size=20, rng=0)
    units = data.units.assign(p=data.units["age"] / 200 + 0.25, hamlet=data.units.index // 5)
    exp = gk.simulate.experiment(data.edges, units=units, id="id", design=design, rng=0)
    return exp.replace(
        outcome=data.units["outcome"] + np.random.default_rng(0).normal(size=40).repeat(20)
    )


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_default_intervals_hold(estimator, design):
    n_draws = 600 if estimator in ("dm", "ols") else 120
    check = gk.placebo(
        villages(DESIGNS[design]), ESTIMATORS[estimator], n_draws=n_draws, level=0.9, rng=0
    )
    assert_rate((check.runs["conf_low"] < 0) & (check.runs["conf_high"] > 0), 0.87, 0.93)
    assert check.se_ratio == pytest.approx(
        1, abs=Z * check.tidy().set_index("measure")["mcse"]["se_ratio"]
    )


def test_a_placebo_catches_the_papers_interval():
    paper = partial(gk.ols, features="frac1", se="iid", recenter=False, rng=0)
    check = gk.placebo(villages(gk.Bernoulli(0.5)), paper, n_draws=400, level=0.9, rng=0)
    assert check.coverage < 0.9 - Z * np.sqrt(0.09 / 400)
    assert "coverage" in repr(check)


@pytest.mark.real_data
@pytest.mark.parametrize(
    "cell",
    [
        ("insurance", "bernoulli", 0.2),
        ("insurance", "clustered", 0.5),
        ("caltech", "stratified", 0.5),
    ],
)
def test_part_of_the_calibration_grid(cell):
    table = calibration.cells(*cell, n_draws=400)
    assert [calibration.verdict(row, Z) for _, row in table.iterrows()] == ["holds"] * 2
