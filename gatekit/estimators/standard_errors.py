"""The standard errors of least squares: each gathers what its formula in `inference` needs."""

import math
from collections.abc import Hashable

import numpy as np

from gatekit import tables
from gatekit.common.errors import (
    InputError,
    UndefinedError,
    check_count,
    counted,
    generator,
    some,
)
from gatekit.common.notes import warning
from gatekit.common.types import Floats, Seed, Sparse
from gatekit.estimators import gram
from gatekit.estimators.cautions import few_terms
from gatekit.estimators.leverage import Leverage
from gatekit.estimators.redrawing import randomization_test, redrawn_variance
from gatekit.estimators.regression import Contrast, Fit, Regression
from gatekit.estimators.splitting import concentration, split_weights
from gatekit.experiment import Experiment, rerun
from gatekit.features.regressors import Regressors
from gatekit.features.terms import Terms
from gatekit.inference import hac
from gatekit.inference.design_variance import design_variance
from gatekit.inference.spread import Spread, by_weights, usable_draws
from gatekit.inference.variance import (
    cluster_variance,
    iid_variance,
    variance_factors,
)
from gatekit.network.operators import Pairs
from gatekit.reuse import once_a_study, seeded

KINDS = ("design", "shiftshare", "randomization", "iid", "hc2", "cluster", "hac", None)
# Scores sum to 0, so the HAC variance is short by about the share of all pairs that it takes in.
_MANY_PAIRS = 0.2


def standard_error(
    exp: Experiment,
    fit: Fit,
    contrast: Contrast,
    se: str | None = "design",
    n_draws: int = 200,
    rng: Seed = None,
    cluster: Hashable | None = None,
    bandwidth: int | None = None,
) -> Spread:
    """The standard error of the kind `se`. Only "design" is ever asked of other contrasts."""
    if se is None:
        return Spread()
    regression, a = fit.regression, contrast.weights
    _check_noise_is_measured(regression)
    if regression.notes:
        # A category that was left out has no residuals, so it counts in no sample size or redraw.
        exp = rerun(exp, exp.treated, np.where(regression.observed, exp.outcome, np.nan))
    if se in ("design", "shiftshare"):
        return _by_design(exp, fit, contrast, se == "design", n_draws, rng)
    if se == "randomization":
        return _by_randomization(exp, fit, n_draws, seeded(rng))
    if se == "iid":
        return _iid(exp, fit, n_draws, seeded(rng))
    if se == "cluster":
        return _clustered(exp, fit, a, cluster)
    notes: list[str] = []
    if se == "hc2":
        scores = a * fit.inflated_residuals(regression.unit_leverages)
        variance = float(scores @ scores)
    else:
        variance, notes = _hac(exp, regression.regressors.terms, a * fit.residuals, bandwidth)
    variance += fit.hidden_variance(a, regression.unit_leverages)
    return Spread(math.sqrt(variance), notes=(*notes, *few_terms(exp, by_weights(a, None))))


def _by_design(
    exp: Experiment, fit: Fit, contrast: Contrast, refined: bool, n_draws: int, rng: Seed
) -> Spread:
    regression, near = fit.regression, neighbours(exp, fit.regression.regressors.terms)
    _check_clusters_are_measured(regression, contrast.weights)
    notes: tuple[str, ...] = ()
    if regression.regressors.terms.linear:
        e = fit.inflated_residuals(regression.leverages if refined else regression.unit_leverages)
        variance = design_variance(split_weights(regression, contrast, refined), e)
    else:
        variance, notes = redrawn_variance(fit, contrast, near, n_draws, generator(seeded(rng)))
        refined = True
    variance += fit.hidden_variance(contrast.weights, regression.leverages)
    found = concentration(regression, contrast, near)
    df = found.df if refined else math.inf
    return Spread(math.sqrt(variance), df, (*notes, *few_terms(exp, found)))


def neighbours(exp: Experiment, terms: Terms) -> Pairs:
    """Who can move whose features: by the features' first operator, or else by the network."""
    return next((S for S in terms.operators if isinstance(S, Pairs)), exp.network.ties.one_step)


def _by_randomization(exp: Experiment, fit: Fit, n_draws: int, rng: Seed) -> Spread:
    """The interval comes from the test. The standard error is there to be quoted beside it."""
    stream = generator(rng)
    test = randomization_test(fit, n_draws, stream)
    notes = usable_draws(len(test.redraws), n_draws)
    spread = standard_error(exp, fit, fit.regression.effect, "design", n_draws, stream)
    return Spread(spread.std_error, spread.df, notes, test=test)


def _iid(exp: Experiment, fit: Fit, n_draws: int, rng: Seed) -> Spread:
    factors = _algorithm_1(exp, fit.regression.regressors, n_draws, rng)
    notes = usable_draws(len(factors), n_draws)
    variance = iid_variance(factors, fit.residuals, int(np.count_nonzero(exp.observed)))
    return Spread(math.sqrt(variance), notes=notes)


@once_a_study
def _algorithm_1(exp: Experiment, columns: Regressors, n_draws: int, rng: Seed) -> Floats:
    factors = []
    for W in exp.randomization.batches(n_draws, generator(rng)):
        quick = gram.quick_variance_factors(columns, W, exp.observed)
        factors += list(quick[~np.isnan(quick)])
        # The draws that the fast path cannot settle are fitted one by one.
        others = Regression.each(columns, exp.observed, [W[:, np.isnan(quick)]])
        factors += variance_factors(other.effect.weights for other in others)
    return np.array(factors)


def _clustered(exp: Experiment, fit: Fit, a: Floats, column: Hashable | None) -> Spread:
    clusters, cells = exp.declared.clusters, fit.regression.cells
    if column is None and clusters is not None and not exp.population.eligible.all():
        # The design leaves the ineligible in no cluster, but their errors belong to one.
        column = getattr(exp.design, "column", None)
    if column is not None:
        clusters = tables.groups(exp.table, column, exp.ids, "cluster")[0]
    if clusters is None:
        raise InputError("se='cluster' needs a column of clusters, or a cluster design.")
    n_clusters = len(np.unique(clusters[exp.observed]))
    if n_clusters < 2:
        raise InputError(f"se='cluster' needs at least two clusters; {column!r} has one.")
    scores, rank = (a * fit.residuals)[exp.observed], sum(cell.rank for cell in cells)
    total = cluster_variance(scores, clusters[exp.observed], rank)
    total += fit.hidden_variance(a, [Leverage.of(cell, clusters) for cell in cells])
    notes = few_terms(exp, by_weights(a, clusters), column or getattr(exp.design, "column", None))
    return Spread(math.sqrt(total), n_clusters - 1, tuple(notes))


def _hac(
    exp: Experiment, terms: Terms, scores: Floats, bandwidth: int | None
) -> tuple[float, list[str]]:
    graph = _hac_graph(exp)
    # Two units whose features share a treatment are at most twice the features' reach apart.
    floor, doubts = 2 * max((1 if k is None else k for k in terms.reach), default=0), []
    if bandwidth is None:
        wanted = max(floor, _leung_bandwidth(exp))
        bandwidth = hac.largest_bandwidth(graph, wanted)
        if bandwidth < wanted:
            doubts.append(
                f"The bandwidth should be {wanted}, but that could pass the limit of "
                f"{hac.MAX_PAIRS:,} pairs, so the standard error may be too small. Use se='design'."
            )
        if unknown := [name for name, k in zip(terms.names, terms.reach, strict=True) if k is None]:
            doubts.append(
                f"The bandwidth assumes that {some(unknown)} looks one step away. If it looks "
                "further, set bandwidth to twice that distance."
            )
    else:
        check_count("bandwidth", bandwidth, 0)
        if bandwidth < floor:
            doubts.append(
                f"The bandwidth is below {floor}, which is twice the features' reach, so the "
                "standard error may be too small. Raise it, or use se='design'."
            )
    total, repaired, share = hac.hac_variance(scores, graph, bandwidth)
    if share > _MANY_PAIRS:
        doubts.append(
            f"{share:.0%} of all pairs of units lie within the bandwidth, too many for the HAC "
            "standard error to be trusted. Use se='design'."
        )
    notes = [f"The HAC variance pairs units up to {counted(bandwidth, 'step')} apart."]
    if repaired:
        notes.append("That sum was not positive, so a positive semi-definite kernel replaced it.")
    return total, [*notes, *(warning("hac", doubt) for doubt in doubts)]


@once_a_study
def _hac_graph(exp: Experiment) -> Sparse:
    return hac.union(layer.adjacency for layer in exp.layers.values())


@once_a_study
def _leung_bandwidth(exp: Experiment) -> int:
    return hac.leung_bandwidth(_hac_graph(exp))


def _check_noise_is_measured(regression: Regression) -> None:
    for part, cell in zip(regression.population.parts, regression.cells, strict=True):
        if len(cell.rows) <= cell.rank:
            raise UndefinedError(
                f"{part.label.capitalize()} has {counted(len(cell.rows), 'outcome')} for "
                f"{counted(cell.rank, 'coefficient')}, which leaves nothing to measure the noise."
            )


def _check_clusters_are_measured(regression: Regression, a: Floats) -> None:
    """Refuse if a cluster's common error is in the estimate, and no residual shows its size."""
    if regression.design.blocks is None:
        return
    for part, h in zip(regression.population.parts, regression.leverages, strict=True):
        if h.hides_noise and not h.residual_df and np.abs(h.hidden(a[h.cell.rows])).sum() > 1e-9:
            n = len(np.unique(regression.design.blocks[h.cell.rows]))
            raise UndefinedError(
                f"{part.label.capitalize()} has {counted(n, regression.design.coin)} with "
                "outcomes, and the fit matches the mean of each exactly. That leaves nothing to "
                "measure the noise between them. It takes more of them, or fewer features."
            )
