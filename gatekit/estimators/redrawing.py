"""The inference for least squares that needs redrawn assignments."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gatekit.common.types import Bools, Floats
from gatekit.estimators.regression import Contrast, Fit, Regression
from gatekit.estimators.splitting import split_weights, unit_gradients
from gatekit.features.base import Static
from gatekit.inference.design_variance import influence
from gatekit.inference.randomization_test import RandomizationTest, redraw_summary
from gatekit.inference.redraws import variance_by_cluster_redraws, variance_by_redraws
from gatekit.inference.spread import usable_draws
from gatekit.network.operators import Pairs


def redrawn_variance(
    fit: Fit, contrast: Contrast, near: Pairs, n_draws: int, rng: np.random.Generator
) -> tuple[float, tuple[str, ...]]:
    """The design variance of features that are not linear in the assignment, and notes.

    It is the sum of squares by unit (HC2) or by cluster (CR2), times a simulated ratio that adds
    the covariances between them. Units are taken to move each other's weights along `near`.
    """
    regression, a = fit.regression, contrast.weights
    design, batches = regression.design, regression.design.batches(n_draws, rng)
    if design.clusters is None:
        weights, used = replace(split_weights(regression, contrast, True), own=a, pulls={}), n_draws
        redrawn = _weights_in_own_arms(regression, contrast, batches)
        together, apart = variance_by_redraws(weights, fit.residuals, redrawn, near)
    else:
        others = Regression.each(regression.regressors, regression.observed, batches)
        refitted = (other.contrast(contrast.targets).weights for other in others)
        together, apart, used = variance_by_cluster_redraws(
            fit.residuals, design.clusters, refitted
        )
    scores = design.by_coin(a * fit.inflated_residuals(regression.leverages))
    variance = float(scores @ scores) * (together / apart if apart > 0 else 1.0)
    return max(variance, 0), usable_draws(used, n_draws)


def _weights_in_own_arms(
    regression: Regression, contrast: Contrast, batches: Iterable[Bools]
) -> Iterable[tuple[Bools, Floats]]:
    """The weights if each unit kept its arm and its gradient, and had redrawn features."""
    terms = regression.regressors.terms
    moving = [k for k, term in enumerate(terms) if not isinstance(term, Static)]
    gradients = {k: unit_gradients(regression, contrast, k) for k in moving}

    def moved(values: Sequence[Floats]) -> Floats:
        total = np.zeros(len(regression.w))
        for k in moving:
            total += gradients[k] * values[k]
        # The intercept absorbs whatever is common to a cell.
        for cell in regression.cells:
            total[cell.rows] -= cell.v * (total[cell.rows].sum() / cell.v.sum())
        return total

    rest = contrast.weights - moved(regression.values)
    return ((w, rest + moved(values)) for w, values in terms.under_each(batches))


def randomization_test(fit: Fit, n_draws: int, rng: np.random.Generator) -> RandomizationTest:
    """Refit the errors that each candidate effect implies, under redrawn assignments."""
    regression, design = fit.regression, fit.regression.design
    a = regression.effect.weights
    # The least change to the fitted values that raises the estimate by 1.
    direction = regression.by_unit(a[cell.rows] / cell.v for cell in regression.cells)
    parts = np.array([fit.residuals, direction / (a @ direction)])
    batches = design.batches(n_draws, rng)
    redraws = [
        redraw_summary(parts @ other.effect.weights, _plain_influence(other, parts))
        for other in Regression.each(regression.regressors, regression.observed, batches)
    ]
    std_error = float(np.linalg.norm(_plain_influence(regression, parts[:1])))
    return RandomizationTest(fit.at(regression.effect.targets), std_error, np.array(redraws))


def _plain_influence(regression: Regression, outcomes: Floats) -> Floats:
    """For each outcome, the influence values behind a standard error that needs no draws."""
    weights = split_weights(regression, regression.effect, False)
    residuals = (regression.fit(y).inflated_residuals(regression.unit_leverages) for y in outcomes)
    return np.array([influence(weights, e) for e in residuals])
