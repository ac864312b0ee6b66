"""Add features to a fitted regression, and test whether the estimate moves."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gatekit.common.errors import InputError
from gatekit.common.notes import warning
from gatekit.common.types import Seed
from gatekit.estimators.regression import Contrast, Fit, Regression, regress
from gatekit.estimators.splitting import split_weights
from gatekit.estimators.standard_errors import standard_error
from gatekit.experiment import Experiment
from gatekit.features.base import Feature
from gatekit.features.names import names_of
from gatekit.features.neighbours import Neighbours, count, fraction
from gatekit.features.regressors import Regressors, joined, regressors
from gatekit.features.terms import bind
from gatekit.inference.design_variance import influence
from gatekit.inference.intervals import critical_value, two_sided_p
from gatekit.reuse import once_a_run

#: A change with a smaller p-value gets a warning. That is |z| > 2.24, and keeps the false alarms
#: of four such tests together under 10%.
ALARM = 0.025

#: What each richer model no longer assumes.
ASSUMPTIONS = {
    "degree": "well-connected units respond as the others do",
    "shape": "the fitted line holds out to no neighbours and all neighbours treated",
    "reach": "spillover stops where the features do",
    "all": "the features capture the spillover",
}


#: Features to add to a model, each with its columns.
Additions = dict[Feature, Regressors]


def additions(exp: Experiment, features: Iterable[Feature], n_draws: int, rng: Seed) -> Additions:
    return {f: regressors(bind(exp, (f,)), True, n_draws, rng) for f in features}


@dataclass(frozen=True, eq=False)
class Richer:
    """A fit with more features, beside the one that it extends."""

    added: Additions
    fit: Fit
    estimate: float
    change: float  #: this estimate less the other
    statistic: float  #: of the test; NaN if the features added nothing
    p_value: float

    def warning(self, model: str) -> list[str]:
        if not self.p_value < ALARM:
            return []
        text = (
            f"The estimate assumes that {ASSUMPTIONS[model]}, and the data say otherwise "
            f"(z = {self.statistic:.1f}): with {names_of(self.added)} added, it moves from "
            f"{self.estimate - self.change:.3g} to {self.estimate:.3g}. That model may be wrong "
            "too. Report the cautious interval of check_features."
        )
        return [warning(model, text)]


def richer(exp: Experiment, fit: Fit, added: Additions, n_draws: int, rng: Seed) -> Richer:
    """Refit with more features."""
    return _tested(exp, fit, added, *_refit(exp, fit, added), n_draws, rng)


def _tested(
    exp: Experiment,
    fit: Fit,
    added: Additions,
    rich: Fit,
    difference: Contrast,
    n_draws: int,
    rng: Seed,
) -> Richer:
    # The richer model's residuals are right under both models.
    spread = standard_error(exp, rich, difference, "design", n_draws, rng)
    effect = rich.regression.effect
    estimate, gap = rich.at(effect.targets), rich.at(difference.targets)
    # Collinear features leave the weights as they were, and a perfect fit leaves no noise.
    is_new = np.linalg.norm(difference.weights) > 1e-6 * np.linalg.norm(effect.weights)
    noise = max(spread.std_error, 1e-9 * abs(gap), np.finfo(float).tiny)
    statistic = gap / noise if is_new else np.nan
    change = estimate - fit.at(fit.regression.effect.targets)
    return Richer(added, rich, estimate, change, statistic, two_sided_p(statistic, spread.df))


def _refit(exp: Experiment, fit: Fit, added: Additions) -> tuple[Fit, Contrast]:
    given = fit.regression.regressors
    regression = regress(exp, joined(given, *added.values()))
    return regression.fit(exp.outcome), _difference(regression, len(given.terms))


@once_a_run
def _difference(rich: Regression, n_given: int) -> Contrast:
    """The richer estimate, less that of the given features with the richer model's controls.

    The new controls, such as the degree, remove chance imbalance whether or not there is
    spillover. With them in both fits, the two differ only in what the assignment moves.
    """
    place = np.arange(len(rich.regressors.names))
    added = (place >= n_given) & (place < len(rich.regressors.terms))
    return rich.contrast(rich.effect.targets - rich.without(added))


def partners(features: tuple[Feature, ...]) -> tuple[Feature, ...]:
    """The count that is missing beside each share, and the share beside each count."""
    present = [f for f in features if isinstance(f, Neighbours)]
    kinds = {(f.steps, f.layer, f.weight, f.share) for f in present}
    missing = (
        (count if f.share else fraction)(steps=f.steps, layer=f.layer, weight=f.weight)
        for f in present
        if (f.steps, f.layer, f.weight, not f.share) not in kinds
    )
    names = {f.name for f in features}
    return tuple(dict.fromkeys(f for f in missing if f.name not in names))


def degree_warning(
    exp: Experiment, fit: Fit, features: tuple[Feature, ...], n_draws: int, rng: Seed
) -> list[str]:
    """A warning if a share is used without its count, and adding that changes the estimate."""
    counts = tuple(f for f in partners(features) if isinstance(f, Neighbours) and not f.share)
    try:
        added = additions(exp, counts, n_draws, rng)
        if not added:
            return []
        rich, difference = _refit(exp, fit, added)
        if _is_surely_small(rich, difference):
            return []
        return _tested(exp, fit, added, rich, difference, n_draws, rng).warning("degree")
    except InputError:
        # The user's own model was fitted, and `check_features` explains what could not be.
        return []


def _is_surely_small(rich: Fit, difference: Contrast) -> bool:
    """A shortcut. The reciprocal pairs and Student's t, which cost time, only weaken the test."""
    if not rich.regression.regressors.terms.linear:
        return False
    weights = split_weights(rich.regression, difference, True)
    psi = influence(weights, rich.inflated_residuals(rich.regression.leverages))
    return bool(abs(rich.at(difference.targets)) <= critical_value(1 - ALARM) * np.linalg.norm(psi))
