"""From a standard error, or bootstrap draws, to an interval."""

import math

import numpy as np

from gatekit.common.errors import InputError
from gatekit.common.notes import Note, warning
from gatekit.common.types import Floats


def critical_value(level: float, df: float = math.inf) -> float:
    """How many standard errors an interval reaches on each side."""
    from scipy.special import stdtrit

    return float(stdtrit(df, (1 + level) / 2))


def two_sided_p(statistic: float, df: float = math.inf) -> float:
    from scipy.special import stdtr

    return float(2 * stdtr(df, -abs(statistic)))


def bca_tails(tails: Floats, draws: Floats, estimate: float, acceleration: float) -> Floats:
    """Efron's shifted quantile levels, which correct for bias and skew."""
    from scipy.special import ndtr, ndtri

    below = np.mean(draws < estimate) + np.mean(draws == estimate) / 2
    if not 0 < below < 1:
        raise InputError(
            "All bootstrap draws lie on one side of the estimate, so there is no BCa interval. "
            "Raise n_draws, or use the normal interval."
        )
    bias = ndtri(below)
    z = bias + ndtri(tails)
    return np.asarray(ndtr(bias + z / (1 - acceleration * z)))


def level_warning(level: float) -> list[Note]:
    """A warning if the level looks like a test's size, given in place of a confidence level."""
    if level >= 0.5:
        return []
    text = (
        f"With a level of {level:g}, the intervals miss the truth {1 - level:.0%} of the time. For "
        f"a test at {level:.0%}, the level should probably be {1 - level:g}."
    )
    return [warning("level", text)]
