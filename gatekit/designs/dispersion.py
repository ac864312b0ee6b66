"""Do the groups' treated shares vary more than the declared design allows?"""

import numpy as np

from gatekit.common.errors import WARNING
from gatekit.common.types import Array, Bools, Floats
from gatekit.designs.randomization import Randomization

_IMPLAUSIBLE = 1e-5


def dispersion_notes(
    design: Randomization, w: Bools, eligible: Bools, groups: list[Array | None]
) -> list[str]:
    """Warnings that point to the saturation design. `groups` has each layer's, where known."""
    notes = []
    if any(codes is not None and too_varied(w, design.p, codes) for codes in groups):
        notes.append(
            f"{WARNING}The treated shares of the network's separate groups vary far more than this "
            "design allows, so the interval is too narrow. If each group drew a share to treat, "
            "declare a Saturation design (--saturation); if it was assigned whole, Clustered."
        )
    # Unequal shares are a common plan, and the analysis holds either way, so this is no warning.
    strata = design.strata
    if strata is not None and too_varied(w, eligible * w[eligible].mean(), strata):
        notes.append(
            "The strata's treated shares differ far more than chance would make them. If each "
            "stratum drew its share at random, a Saturation design (--saturation) would use that "
            "variation. Stratified takes the shares as fixed in advance, and ignores it."
        )
    return notes


def too_varied(w: Bools, p: Floats, groups: Array) -> bool:
    """Pearson's statistic against independent coins, with its exact mean and variance."""
    from scipy.special import chdtrc

    v = p * (1 - p)
    excess, variance, cumulant = (np.bincount(groups, x) for x in (w - p, v, v * (1 - 6 * v)))
    used = np.bincount(groups, v > 0) > 1
    if used.sum() < 2:
        return False
    statistic = np.sum(excess[used] ** 2 / variance[used])
    scale = 2 * used.sum() / np.sum(2 + cumulant[used] / variance[used] ** 2)
    return bool(chdtrc(scale * used.sum(), scale * statistic) < _IMPLAUSIBLE)
