"""What fixed effects do to the population, and to the design.

A village that has no treated unit has no intercept in that arm, so it leaves the population. And
an intercept for each village and arm conditions on the number that the village treated.
"""

from dataclasses import replace

import numpy as np

from gatekit.common.errors import UndefinedError, counted, some
from gatekit.common.notes import warning
from gatekit.common.types import Array, Bools
from gatekit.experiment import Experiment, given_counts
from gatekit.features.base import Feature
from gatekit.features.covariates import Covariate
from gatekit.features.terms import Terms, bind
from gatekit.population import Population


def without_lacking_categories(
    terms: Terms, observed: Bools, w: Bools
) -> tuple[Population, list[str]]:
    """The population that can be estimated under this assignment, and warnings if it is smaller."""
    population = terms.population
    notes: list[str] = []
    # Leaving out one covariate's category can empty another's.
    for name, codes, labels in [*terms.categories] * len(terms.categories):
        lacking = np.zeros(len(labels), dtype=bool)
        inside = population.weights > 0
        for part in population.parts:
            wanted = inside & (population.eligible == part.eligible)
            seen = inside & observed & population.members(part, w)
            n_wanted, n_seen = (
                np.bincount(codes[x], minlength=len(labels)) for x in (wanted, seen)
            )
            lacking |= (n_wanted > 0) & (n_seen == 0)
        if not lacking.any():
            continue
        left_out = inside & lacking[codes]
        if not (inside & ~left_out).any():
            raise UndefinedError(
                f"This design cannot identify the effect with the features {name!r}: none of its "
                "categories has outcomes in both arms. Remove that feature."
            )
        kinds = counted(lacking.sum(), "category", "categories")
        population = replace(
            population,
            weights=population.weights * ~left_out,
            estimand=f"{population.estimand}, leaving out {kinds} of {name!r}",
        )
        left = (
            f"Left {kinds} of {name!r} ({counted(left_out.sum(), 'unit')}) out of the "
            f"population, for lack of outcomes in one arm: {some(labels[lacking])}. Their units "
            "still count as neighbours. To keep them, merge categories or remove that feature."
        )
        notes.append(warning("categories left out", left))
    return population, notes


def has_own_intercept(terms: Terms, groups: Array) -> Bools:
    """For each unit, whether fixed effects give its group an intercept in each arm."""
    eligible, found = terms.population.eligible, np.zeros(groups.max() + 1, dtype=bool)
    for _, codes, labels in terms.categories:
        own, category = groups[eligible], codes[eligible]
        example = np.zeros(len(labels), dtype=int)
        example[category] = own
        shared = np.bincount(category, own != example[category], len(labels)) > 0
        found |= np.bincount(own, shared[category], len(found)) == 0
    return np.asarray(found[groups])


def as_analysed(exp: Experiment, features: tuple[Feature, ...]) -> Experiment:
    """The experiment, with its groups as strata if they drew shares and have fixed effects."""
    design = exp.randomization
    if design.clusters is None or design.coin != "group":
        return exp
    covariates = bind(exp, tuple(f for f in features if isinstance(f, Covariate)))
    return given_counts(exp) if has_own_intercept(covariates, design.clusters).all() else exp
