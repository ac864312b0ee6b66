"""A standard error, and any warnings about it."""

import math
from typing import NamedTuple

import numpy as np

from gatekit.common.errors import UndefinedError
from gatekit.common.types import Array, Floats
from gatekit.inference.randomization_test import RandomizationTest

#: Past this, Student's 95% interval is within 1% of the normal one.
NORMAL_DF = 150
# The ratio of a cluster's variance to a unit's that is supposed in counting degrees of freedom.
_CLUSTER_VARIANCE = 0.25


class Spread(NamedTuple):
    """How far an estimate may be off. The default is for none having been asked for."""

    std_error: float = math.nan
    df: float = math.inf
    notes: tuple[str, ...] = ()
    draws: Floats | None = None  #: a bootstrap's replicates
    acceleration: float = 0.0  #: their skew, for the BCa interval
    test: RandomizationTest | None = None  #: if present, it gives the interval and the p-value


class Concentration(NamedTuple):
    """How evenly the design spreads the variance. No outcome is read to find it."""

    df: float = math.inf
    unit: int = 0  #: a unit of the coin with the largest share
    share: float = 0.0


def working_covariance(a: Floats, clusters: Array | None) -> Floats:
    """Each error's covariance with sum_i a_i u_i, if errors within a cluster are somewhat alike."""
    return a if clusters is None else a + _CLUSTER_VARIANCE * np.bincount(clusters, a)[clusters]


def satterthwaite(total: float, shares: Array, coins: Array | None) -> Concentration:
    """The effective number of terms in a variance, from each coin's share of its `total`."""
    if total**2 >= NORMAL_DF * (shares @ shares):
        return Concentration()
    largest = int(np.abs(shares).argmax())
    unit = largest if coins is None else int(np.argmax(coins == largest))
    share = abs(shares[largest]) / np.abs(shares).sum()
    return Concentration(max(float(total**2 / (shares @ shares)), 1.0), unit, float(share))


def by_weights(a: Floats, clusters: Array | None) -> Concentration:
    """The concentration of a variance whose terms are the units' or clusters' own errors."""
    shares = a * working_covariance(a, clusters)
    by_coin = shares if clusters is None else np.bincount(clusters, shares).astype(float)
    return satterthwaite(float(shares.sum()), by_coin, clusters)


def usable_draws(used: int, n_draws: int) -> tuple[str, ...]:
    """A note on redrawn assignments that gave no estimate; an error if nearly all did."""
    if used < 2:
        raise UndefinedError(
            f"The estimator is undefined under {n_draws - used} of {n_draws} redrawn assignments, "
            "so its standard error cannot be simulated."
        )
    skipped = f"Skipped {n_draws - used} of {n_draws} redrawn assignments that gave no estimate."
    return (skipped,) if used < n_draws else ()
