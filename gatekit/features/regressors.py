"""The columns of the regression: the features, and the controls that recentre them.

A well-connected unit has more treated neighbours under every assignment. With a feature's
expectation under the design as a control, only its chance variation is left to fit
(Borusyak and Hull).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gatekit.common.arrays import is_constant
from gatekit.common.errors import generator
from gatekit.common.types import Bools, Floats, Seed
from gatekit.features.base import ByArm, Static
from gatekit.features.terms import Terms
from gatekit.population import Population
from gatekit.reuse import once_a_study, seeded


@dataclass(frozen=True, eq=False)
class Regressors:
    """The features, followed by their controls."""

    terms: Terms
    controls: dict[str, ByArm]
    notes: tuple[str, ...]

    @cached_property
    def names(self) -> list[str]:
        return [*self.terms.names, *self.controls]

    @cached_property
    def optional(self) -> Bools:
        """The columns that drop out of an arm in which they are constant."""
        flags = [isinstance(term, Static) and term.optional for term in self.terms]
        return np.array(flags + [True] * len(self.controls), dtype=bool)

    @cached_property
    def static(self) -> Bools:
        """The columns that other units' treatments do not move."""
        flags = [isinstance(term, Static) for term in self.terms]
        return np.array(flags + [True] * len(self.controls), dtype=bool)

    def columns(self, values: Sequence[Floats], arm: int) -> list[Floats]:
        """All columns as they are for a unit in `arm`, given the features' values."""
        return [*values, *(control[arm] for control in self.controls.values())]

    def targets(self, values: Sequence[Floats], share: float, population: Population) -> Floats:
        """Where to evaluate each cell's fit, to get one counterfactual mean outcome.

        In that counterfactual the features have these `values`, and this `share` of the eligible is
        treated. A row holds the cell's part of the means of the intercept and of each column.
        """
        rows = []
        for part in population.parts:
            mass = 1.0 if not part.eligible else share if part.arm else 1 - share
            means = (population.share_of_mean(x, part) for x in self.columns(values, part.arm))
            # Skip a cell that is empty in this counterfactual.
            row = [population.share(part), *means] if mass else np.zeros(1 + len(self.names))
            rows.append(np.multiply(mass, row))
        return np.array(rows, dtype=float)

    def worlds(self, population: Population) -> Floats:
        """The targets with no one treated, and with everyone treated."""
        return np.array([self.targets(self.terms.under_all(k), k, population) for k in (0, 1)])

    @cached_property
    def omega(self) -> Floats:
        """The same for the experiment's own population."""
        return self.worlds(self.terms.population)


def regressors(terms: Terms, recenter: bool, n_draws: int, rng: Seed) -> Regressors:
    """The terms and, if asked, their expectations as controls."""
    if not recenter:
        return _plain(terms)
    if all(known is not None for known in terms.expectations.values()):
        return _recentred(terms, 0, None)
    return _recentred(terms, n_draws, seeded(rng))


@once_a_study
def _plain(terms: Terms) -> Regressors:
    return Regressors(terms, {}, terms.notes)


@once_a_study
def _recentred(terms: Terms, n_draws: int, rng: Seed) -> Regressors:
    controls = {
        f"E[{term.name}]": control
        for term, control in zip(terms.expectations, expectations(terms, n_draws, rng), strict=True)
        if not all(map(is_constant, control))
    }
    notes = list(terms.notes)
    if controls:
        notes.append(f"Recentred: added {', '.join(controls)}, expected under the design.")
    if names := ", ".join(t.name for t, known in terms.expectations.items() if known is None):
        notes.append(f"Simulated the expectation of {names} from {n_draws:,} draws.")
    return Regressors(terms, controls, tuple(notes))


def expectations(terms: Terms, n_draws: int, rng: Seed) -> list[ByArm]:
    """For each term that treatments move, its expectation: exact, or else simulated."""
    unknown = replace(terms, terms=[t for t, known in terms.expectations.items() if known is None])
    simulated = _simulated_expectations(unknown, n_draws, rng) if unknown else []
    return [known or simulated.pop(0) for known in terms.expectations.values()]


@once_a_study
def joined(*parts: Regressors) -> Regressors:
    """The columns of several regressions side by side."""
    terms = replace(parts[0].terms, terms=[term for part in parts for term in part.terms])
    return Regressors(terms, {k: v for part in parts for k, v in part.controls.items()}, ())


def _simulated_expectations(terms: Terms, n_draws: int, rng: Seed) -> list[ByArm]:
    """The mean over draws, and in strata or clusters over those that put the unit in each arm."""
    design = terms.design
    totals = np.zeros((2, len(terms), len(design.p)))
    counts = np.zeros((2, 1, len(design.p)))
    for w, columns in terms.under_each(design.batches(n_draws, generator(rng))):
        in_arm = np.array([~w, w])[:, None]
        totals += in_arm * np.array(columns)
        counts += in_arm
    overall = totals.sum(axis=0) / n_draws
    if design.linked is None:
        return [(mean, mean) for mean in overall]
    control, treated = np.where(counts > 0, totals / np.maximum(counts, 1), overall)
    return list(zip(control, treated, strict=True))
