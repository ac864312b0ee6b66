"""A quick slice of the sweep of random analyses. `make calibration` runs the whole."""

import numpy as np
import pytest
import sweep
from helpers import assert_rate

import gatekit as gk

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def found():
    # Many scenarios with few runs: a crash, or a fault that is common, shows in the total.
    return sweep.sweep(range(1000, 1040), n_runs=5)


@pytest.mark.parametrize("part", sweep.PARTS)
def test_the_intervals_hold(found, part):
    assert found[part].count() > 100
    assert_rate(found[part].dropna() == 1, 0.9, 1)


def test_warnings_are_rare(found):
    kinds = found["kinds"].dropna()
    assert_rate([bool(warned - set(sweep.LACKS)) for warned in kinds], 0, 0.1)


def test_a_refusal_says_what_is_lacking(found):
    refusals = found.loc[found["refusal"] != "", "refusal"]
    assert refusals.str.contains("cannot identify|nothing to measure|arm is empty").all()


@pytest.mark.parametrize("features", ["frac1", "frac1 num1", "num1>=2"])
@pytest.mark.parametrize("population", ["weights", "ineligible"])
def test_the_sweeps_truths_are_those_of_a_fit_without_noise(features, population):
    fixed = {"network": "crossing ties", "design": "bernoulli", "covariates": "region with gaps"}
    fixed |= {"baseline": "noise", "effects": "slopes differ", "eligible": "some"}
    world = sweep.World(sweep.scenario(0, features=features, population=population, **fixed))
    world.baseline = 0 * world.baseline
    exp = world.run(np.random.default_rng(0))
    truths, parts = world.truths(exp), gk.decompose(exp, world.features, rng=0)
    assert [parts.direct, parts.spillover] == pytest.approx([truths["direct"], truths["spillover"]])
    if features != "num1>=2":
        curve = gk.rollout(exp, world.features, n_points=3).tidy()
        assert curve["estimate"][1] == pytest.approx(truths["half"])
