"""The calculations behind the report. One that cannot be made gives its reason instead."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from gatekit.common.arrays import Floats
from gatekit.common.errors import InputError, UndefinedError
from gatekit.diagnostics.placebo import Placebo, placebo
from gatekit.diagnostics.rollout import Decomposition, decompose, rollout
from gatekit.diagnostics.sensitivity import Sensitivity, sensitivity
from gatekit.diagnostics.spillover import SpilloverTest, spillover_test
from gatekit.estimators.baselines import difference_in_means, hajek
from gatekit.estimators.least_squares import ols
from gatekit.estimators.regression import without_lacking_categories
from gatekit.experiment import Experiment, rerun
from gatekit.features.base import Feature, Static
from gatekit.features.regressors import bind
from gatekit.network.groups import GroupTies
from gatekit.population import INELIGIBLE
from gatekit.results import Estimate

#: The most units or edges at which the report runs a placebo, and draws the sensitivity curve.
MAX_SIZE_FOR_PLACEBO = 20_000
MAX_SIZE_FOR_SENSITIVITY = 100_000
#: Both refit many times, which is also slow with more columns than this.
MAX_COLUMNS_FOR_REFITS = 20
PLACEBO_DRAWS = 200
#: The most pairs within groups that the report lists, for Hájek's estimate and the spillover tests.
MAX_PAIRS_TO_LIST = 2_000_000

T = TypeVar("T")


class Section(NamedTuple, Generic[T]):
    """A result, or why there is none."""

    found: T | None
    reason: str = ""


def attempt(compute: Callable[[], T]) -> Section[T]:
    try:
        return Section(compute())
    except InputError as error:
        return Section(None, str(error))


def narrowed(exp: Experiment, features: tuple[Feature, ...]) -> Experiment:
    """The experiment with the population of a fit, which may have left some categories out."""
    population, left = without_lacking_categories(bind(exp, features), exp.observed, exp.treated)
    if not left:
        return exp
    other = copy.copy(exp)
    other.population = population
    return rerun(other, exp.treated, exp.outcome)


class Extrapolation(NamedTuple):
    """A feature over the population, and how far each fit is extrapolated in it."""

    feature: Feature
    values: dict[str, Floats]  #: with no one treated, as observed, and with all treated
    weights: Floats
    rows: list[dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Findings:
    """What can be said about a fit, from least squares on `features`."""

    exp: Experiment
    fit: Estimate
    features: tuple[Feature, ...]
    level: float
    rng: int

    @cached_property
    def within(self) -> Experiment:
        return narrowed(self.exp, self.features)

    def rivals(self) -> tuple[list[Estimate], list[str]]:
        """The estimate beside the usual alternatives, and why any of those is absent."""
        estimators: dict[str, Callable[[], Estimate]] = {
            "The difference in means": self._difference_in_means,
            "Hájek's estimate": self._hajek,
            "Least squares": partial(self._least_squares, self.exp),
        }
        tried = {name: attempt(estimator) for name, estimator in estimators.items()}
        fits = {found.method: found for found, _ in tried.values() if found}
        absent = [f"{name} is not available. {why}" for name, (_, why) in tried.items() if why]
        return list((fits | {self.fit.method: self.fit}).values()), absent

    def base(self) -> float:
        """The mean with no one treated, if a lift can be measured against it."""
        if self.fit.method == "difference in means":
            raise UndefinedError("The A/B test does not estimate the mean with no one treated.")
        curve = rollout(self.exp, self.features, n_points=2, level=self.level, rng=self.rng).tidy()
        margin = (curve["conf_high"][0] - curve["conf_low"][0]) / 2
        # Dividing by a mean that could be half as large would make a percentage meaningless.
        if not min(self.fit.mean_control, curve["estimate"][0]) > 2 * margin:
            raise UndefinedError(
                "The mean with no one treated is not clearly above zero, given how uncertain it is."
            )
        return self.fit.mean_control

    def parts(self) -> Decomposition:
        found = decompose(self.exp, self.features, by_arm=True, level=self.level, rng=self.rng)
        errors = found.tidy().set_index("term")["std_error"]
        if math.isnan(found.direct):
            raise UndefinedError(
                "The design cannot identify the split, because a unit's own arm settles its "
                "features, as when neighbours always share their arm."
            )
        # A spillover of exactly 0 with no error would read as proof that there is none.
        if errors["spillover"] < 1e-9 * errors["total"]:
            raise UndefinedError("No feature varies with other units' treatments within an arm.")
        return found

    def sensitivity(self) -> Sensitivity:
        self._check_quick(MAX_SIZE_FOR_SENSITIVITY, "sensitivity")
        return sensitivity(self.exp, self.features, n_points=5, level=self.level, rng=self.rng)

    def placebo(self) -> Placebo:
        self._check_quick(MAX_SIZE_FOR_PLACEBO, "placebo")
        run = partial(placebo, self.exp, self._least_squares, level=self.level, rng=self.rng)
        found = run(n_draws=PLACEBO_DRAWS)
        if falls_short(found):
            # So few draws sometimes fall short by chance, and a warning should not rest on that.
            found = run(n_draws=5 * PLACEBO_DRAWS)
        if math.isnan(found.coverage):
            raise UndefinedError("No redrawn assignment gave an interval.")
        return found

    def spillover_test(self, beyond: int) -> SpilloverTest:
        self._check_few_pairs()
        test = spillover_test(self.exp, beyond, rng=self.rng)
        # Its p-value would be 1 whatever the outcomes, and would read as evidence of no spillover.
        if not (test.focal & self.exp.observed).any():
            raise UndefinedError(
                f"To test for spillover{' beyond one step' * beyond}, some treatments must be "
                "redrawn while those of the focal units stay. This design and network leave no "
                "such focal unit with an outcome. That does not rule the spillover out."
            )
        return test

    def extrapolation(self, feature: Feature) -> Extrapolation | None:
        """How far a feature's counterfactual means lie from what each fit has seen."""
        exp, terms, rows = self.within, bind(self.exp, (feature,)), []
        if all(isinstance(term, Static) for term in terms):
            return None
        population, q = exp.population, exp.population.weights
        (observed,), worlds = terms.under(exp.treated), [terms.under_all(k)[0] for k in (0, 1)]
        names = ["no one treated", f"{population.everyone} treated"]
        for part in population.parts:
            members, alike = (
                population.members(part, exp.treated),
                population.eligible == part.eligible,
            )
            seen, mean = observed[members], partial(np.average, weights=q[members])
            centre = mean(seen)
            sd = math.sqrt(mean((seen - centre) ** 2))
            # The ineligible units' fit is used under both global control and global treatment.
            for k in [part.arm] if part.eligible else [0, 1]:
                target = np.average(worlds[k], weights=q * alike)
                gap = target - centre
                rows.append(
                    {
                        "name": names[k].capitalize(),
                        "part": part.name,
                        "seen": centre,
                        "target": target,
                        "distance": abs(gap) / sd if sd > 1e-9 * abs(centre) else math.nan,
                        "beyond": mean(np.sign(gap) * (seen - target) >= -1e-9 * abs(gap)),
                    }
                )
        values = {names[0]: worlds[0], "observed": observed, names[1]: worlds[1]}
        return Extrapolation(
            feature, {name: x[q > 0] for name, x in values.items()}, q[q > 0], rows
        )

    def _difference_in_means(self) -> Estimate:
        if self.within.population.parts == [INELIGIBLE]:
            raise UndefinedError("No unit of the population can be treated, so it has no two arms.")
        return difference_in_means(self.within)

    def _hajek(self) -> Estimate:
        if not self.within.population.is_everyone:
            raise UndefinedError(
                "It has a meaning only where all units can be treated, and all count alike."
            )
        self._check_few_pairs()
        return hajek(self.exp, rng=self.rng)

    @property
    def _pairs_in_groups(self) -> int:
        """The number of edges that are stored as groups, and not as a list."""
        layers = self.exp.layers.values()
        return sum(layer.n_edges for layer in layers if isinstance(layer.ties, GroupTies))

    def _check_few_pairs(self) -> None:
        if self._pairs_in_groups > MAX_PAIRS_TO_LIST:
            raise UndefinedError(
                f"It needs a list of the {self._pairs_in_groups:,} pairs of units that share a "
                f"group, and the report lists at most {MAX_PAIRS_TO_LIST:,}."
            )

    def _least_squares(self, exp: Experiment) -> Estimate:
        return ols(exp, self.features, rng=self.rng)

    def _check_quick(self, most: int, function: str) -> None:
        if any(layer.ties.distributed for layer in self.exp.layers.values()):
            raise UndefinedError("It is left out where the edges are on a cluster.")
        terms = bind(self.exp, self.features)
        size = max(self.fit.n_units, self.fit.n_edges - self._pairs_in_groups)
        for slow, why in [
            (size > most, f"beyond {most:,} units or edges"),
            (not terms.linear, "with a threshold or a function among the features"),
            (len(terms) > MAX_COLUMNS_FOR_REFITS, f"beyond {MAX_COLUMNS_FOR_REFITS} columns"),
        ]:
            if slow:
                raise UndefinedError(f"It is slow {why}. In Python, gk.{function} runs it.")


def falls_short(found: Placebo) -> bool:
    """Whether fewer of a placebo's intervals held 0 than chance explains."""
    chance = math.sqrt(found.level * (1 - found.level) / len(found.runs))
    return found.coverage < found.level - 2.5 * chance
