"""Split the weights of least squares by whose treatment causes them, for the design variance."""

import numpy as np

from gatekit.common.arrays import reciprocal
from gatekit.common.types import Bools, Floats
from gatekit.estimators.categories import has_own_intercept
from gatekit.estimators.cell import Cell
from gatekit.estimators.regression import Contrast, Regression
from gatekit.features.base import Linear
from gatekit.inference.design_variance import SplitWeights, share_bound, variance_shares
from gatekit.inference.spread import NORMAL_DF, Concentration, satterthwaite, working_covariance
from gatekit.network.operators import Operator, Pairs
from gatekit.population import PARTS
from gatekit.reuse import once_a_run


@once_a_run
def split_weights(regression: Regression, contrast: Contrast, refined: bool) -> SplitWeights:
    """Write each weight as a = own + the sum over operators S of pull * S(w - p).

    A unit's weight changes with its feature x at the rate lambda, and x = scale * (S w) differs
    from its mean by scale * S(w - p). So `pull` is lambda * scale, `moved` is the sum of lambda *
    (x - E[x]), and `own` is the rest, which only the unit's own treatment can change.

    `refined` adds the refinements in /book/reference/standard-error. One is made here, the
    common shift. The others are in `leverage` and in `inference.design_variance`.
    """
    w, design = regression.w, regression.design
    moved = np.zeros(len(w))
    pulls: dict[Operator, Floats] = {}
    for k, term in enumerate(regression.regressors.terms):
        if isinstance(term, Linear):
            g = unit_gradients(regression, contrast, k)
            moved += g * (regression.values[k] - term.mean(design))
            pull = g * term.scale
            pulls[term.operator] = pulls[term.operator] + pull if term.operator in pulls else pull
    own = contrast.weights - moved

    if refined and pulls:
        if design.clusters is not None:
            # Leave out of the common shift what a unit's own arm implies about its cluster.
            known = np.where(w, design.mates[1], design.mates[0]) - design.p
            for operator, pull in pulls.items():
                moved -= pull * known * operator.within(design.clusters)
        static = regression.regressors.static
        for cell, target in zip(regression.cells, contrast.targets, strict=True):
            if (shift := _absorbed(cell, static, moved, contrast.weights, target[0])) is not None:
                own[cell.rows] += shift
    strata, terms = design.strata, regression.regressors.terms
    absorbed = None if strata is None or not refined else has_own_intercept(terms, strata)
    return SplitWeights(contrast.weights, own, pulls, w, design, refined, absorbed)


def unit_gradients(regression: Regression, contrast: Contrast, k: int) -> Floats:
    """lambda: the rate at which each unit's weight changes with its own value in column k."""
    population, by_part = regression.population, np.zeros(len(PARTS))
    for part, cell, target in zip(
        population.parts, regression.cells, contrast.targets, strict=True
    ):
        by_part[PARTS.index(part)] = cell.gradient(target)[k]
    g = by_part.take(population.part_of(regression.w))
    return g if regression.design.uniform and population.is_everyone else g * regression.v


def _absorbed(cell: Cell, static: Bools, moved: Floats, a: Floats, mass: float) -> Floats | None:
    """The shift in a feature that is common to a cell, which its intercept absorbs.

    With large neighbourhoods, a feature rises and falls for all units together. That shift changes
    no weight, but the split above would attribute it to the units' own treatments. Let c and b be
    the parts of `moved` and of `a` that the intercept and the static columns explain. This returns
    c * max(0, 1 - |b| / |c|), so a shift smaller than the ordinary weights b is ignored.
    """
    common = cell.static_fit(moved[cell.rows], static)
    size = np.linalg.norm(common)
    # b sums to `mass`, the target's entry for the intercept, so |b| is at least this.
    if size <= abs(mass) / len(common) ** 0.5:
        return None
    ordinary = cell.static_fit(a[cell.rows], static)
    return common * max(0.0, 1 - float(np.linalg.norm(ordinary) / size))


@once_a_run
def concentration(regression: Regression, contrast: Contrast, neighbours: Pairs) -> Concentration:
    """The degrees of freedom of the design variance, and the coin that carries most of it."""
    a, design = contrast.weights, regression.design
    covariance = working_covariance(a, design.blocks)
    total = float(a @ covariance)
    # A coin's residuals also hold the others' errors, so each counts for 1 - leverage.
    u = regression.by_unit(h.stretched(covariance[h.cell.rows]) for h in regression.leverages)
    weights = split_weights(regression, contrast, True)
    # A variance is as noisy as the fewest of the residuals that it reads, or of the coins that
    # it sums over. One heavy residual enters the influence of all its unit's neighbours.
    blocks = weights.coins if design.blocks is None else design.blocks
    found = satterthwaite(total, a * u if blocks is None else np.bincount(blocks, a * u), blocks)
    by_coin = None
    if not regression.regressors.terms.linear:
        by_coin = weights.by_coin(_to_neighbours(regression, a * u, neighbours))
    elif weights.pulls and NORMAL_DF * share_bound(weights, u) ** 2 > total**2:
        by_coin = variance_shares(weights, u)
    if by_coin is not None:
        found = min(found, satterthwaite(total, by_coin, weights.coins))
    # Hidden noise is known only as well as the residuals that stand in for it.
    for h in regression.leverages:
        if h.hides_noise:
            hidden = h.hidden(a[h.cell.rows])
            share = float(hidden @ covariance[h.cell.rows])
            if share * min(found.df, NORMAL_DF) > max(h.residual_df, 1) * total:
                df = max(h.residual_df * total / share, 1.0)
                found = Concentration(df, int(h.cell.rows[np.abs(hidden).argmax()]), 0.0)
    return found


def _to_neighbours(regression: Regression, shares: Floats, neighbours: Pairs) -> Floats:
    """An ineligible unit has no coin of its own, so its share goes to its eligible neighbours."""
    eligible = regression.population.eligible
    if eligible.all():
        return shares
    each = shares * ~eligible * reciprocal(neighbours.apply(eligible))
    return np.asarray(eligible * (shares + neighbours.apply_transposed(each)))
