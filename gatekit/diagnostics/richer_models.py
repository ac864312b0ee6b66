"""Which features each check adds, and the fits that result."""

from collections.abc import Hashable
from decimal import ROUND_DOWN, Context
from typing import Any

import numpy as np

from gatekit.common.arrays import walk_counts
from gatekit.common.errors import WARNING, InputError, counted
from gatekit.designs import Bernoulli
from gatekit.estimators.categories import as_analysed
from gatekit.estimators.least_squares import least_squares
from gatekit.estimators.regression import Fit
from gatekit.estimators.richer import ASSUMPTIONS, Additions, Richer, additions, partners, richer
from gatekit.estimators.standard_errors import standard_error
from gatekit.experiment import Experiment, check_edges_at_hand
from gatekit.features.base import Feature, OnNetwork
from gatekit.features.names import names_of
from gatekit.features.neighbours import Neighbours, count, fraction, threshold
from gatekit.features.regressors import expectations
from gatekit.features.walks import lim
from gatekit.inference.intervals import critical_value
from gatekit.network.network import find_layer
from gatekit.results import NUMBERS

# A threshold's coefficient needs at least this many units with no, or all, neighbours treated.
_FEWEST_AT_AN_END = 20
# Taking a unit's own treatment out of a lim feature visits this many walks in a few seconds.
_MOST_WALKS = 200_000_000
CHECKS = ("degree", "shape", "reach")


class RicherModels:
    """The user's fit and the richer ones, gathered as they are tried."""

    def __init__(
        self, exp: Experiment, features: tuple[Feature, ...], level: float, n_draws: int, seed: int
    ) -> None:
        self.exp, self.features, self.level = as_analysed(exp, features), features, level
        self.n_draws, self.seed = n_draws, seed
        self.given = least_squares(self.exp, features, True, n_draws, seed)
        self.fitted: dict[str, Richer] = {}
        self.rows: dict[str, dict[str, Any]] = {}
        self.doubts: dict[str, list[str]] = {}
        self.notes: list[str] = []
        self._record("as given", self.given)

    def try_one(self, name: str) -> None:
        try:
            wanted = {"degree": self._degree, "shape": self._shape, "reach": self._reach}[name]()
            if wanted is None:
                return
            names = {feature.name for feature in self.features}
            if added := {f: columns for f, columns in wanted.items() if f.name not in names}:
                self._add(name, added)
            else:
                self._same_as("as given", name)
                self.notes.append(f"The features already include what the {name} check adds.")
        except InputError as error:
            self.notes.append(f"The {name} check cannot be computed. {error}")

    def try_together(self) -> None:
        if len(self.fitted) < 2:
            self._same_as(next(iter(self.fitted), "as given"), "all")
            return
        try:
            self._add("all", {f: c for m in self.fitted.values() for f, c in m.added.items()})
        except InputError as error:
            self.notes.append(f"The checks cannot be fitted together. {error}")

    def richest(self) -> str:
        if "all" in self.fitted:
            return "all"
        complete = all(name in self.rows for name in CHECKS)
        if complete and "all" in self.rows:
            return "all"
        # Of models with as many features, the one with the widest interval assumes least.
        sizes = {k: (len(m.added), self.rows[k]["std_error"]) for k, m in self.fitted.items()}
        return max(sizes, key=sizes.__getitem__, default="as given")

    def warnings(self) -> list[str]:
        singles = [w for k, model in self.fitted.items() if k != "all" for w in model.warning(k)]
        return singles or (self.fitted["all"].warning("all") if "all" in self.fitted else [])

    def _add(self, name: str, added: Additions) -> None:
        model = richer(self.exp, self.given, added, self.n_draws, self.seed)
        if np.isnan(model.statistic):
            self._same_as("as given", name)
            self.notes.append(
                f"On this network {names_of(model.added)} is a combination of the features, so it "
                f"cannot be checked whether {ASSUMPTIONS[name]}."
            )
            return
        self._record(name, model.fit)
        self.fitted[name] = model
        tested = {"change": model.change, "statistic": model.statistic, "p_value": model.p_value}
        self.rows[name] |= {"added": names_of(model.added), **tested}

    def _record(self, name: str, fit: Fit) -> None:
        effect = fit.regression.effect
        spread = standard_error(self.exp, fit, effect, "design", self.n_draws, self.seed)
        estimate = fit.at(effect.targets)
        reach = critical_value(self.level, spread.df) * spread.std_error
        numbers = estimate, spread.std_error, estimate - reach, estimate + reach
        self.rows[name] = {"model": name, "added": "", **dict(zip(NUMBERS, numbers, strict=True))}
        self.doubts[name] = [
            f"In the model {name!r}, {note.removeprefix(WARNING)}"
            for note in spread.notes
            if note.startswith(WARNING)
        ]

    def _same_as(self, other: str, name: str) -> None:
        self.rows[name], self.doubts[name] = self.rows[other] | {"model": name}, self.doubts[other]

    def _degree(self) -> Additions:
        added = list(partners(self.features))
        for layer in _layers(self.features):
            near = [f for f in _on(layer, self.features) if f.steps == 1]
            if not any(isinstance(f, Neighbours) for f in near):
                added += [fraction(layer=layer), count(layer=layer)]
        return additions(self.exp, added, self.n_draws, self.seed)

    def _shape(self) -> Additions | None:
        exp, added = self.exp, {}
        check_edges_at_hand(exp, "A threshold")
        for layer in _layers(self.features):
            network = find_layer(exp.layers, layer)
            weights = network.adjacency.data
            lightest = _typable(weights.min()) if network.weighted and weights.size else 1
            ends = threshold(count=lightest, layer=layer), threshold(fraction=1, layer=layer)
            both = additions(exp, ends, self.n_draws, self.seed)
            for arm, (end, columns) in enumerate(both.items()):
                (reached,) = expectations(columns.terms, self.n_draws, self.seed)
                p, eligible = exp.randomization.p, exp.population.eligible
                # The ineligible units' fit is used with no and with all neighbours treated.
                at_top = np.where(eligible, p * reached[1], reached[0])
                chance = at_top if arm else (1 - p) * (1 - reached[0])
                expected = chance[exp.observed & (network.degree > 0)].sum()
                if expected >= _FEWEST_AT_AN_END:
                    added[end] = columns
                else:
                    who = counted(round(expected), "treated unit" if arm else "control unit")
                    self.notes.append(
                        f"The design expects {who} with {'all' if arm else 'no'} neighbours treated"
                        f"{'' if layer is None else f' in {layer!r}'}, and a check needs "
                        f"{_FEWEST_AT_AN_END}. That case is almost unseen, so the shape of the "
                        "response there cannot be checked."
                    )
        return added or None

    def _reach(self) -> Additions:
        added = []
        for layer in _layers(self.features):
            steps = 1 + max((f.steps for f in _on(layer, self.features)), default=1)
            ties = find_layer(self.exp.layers, layer).ties
            if steps > 2 and walk_counts(ties.adjacency, steps - 1).sum() > _MOST_WALKS:
                raise InputError(f"The network has too many walks of {steps} steps to follow.")
            added.append(lim(steps=steps, layer=layer))
        return additions(self.exp, added, self.n_draws, self.seed)


def _typable(weight: float) -> float:
    """Round down to the six digits in a threshold's name, so that the name means the same."""
    return float(Context(prec=6, rounding=ROUND_DOWN).create_decimal(str(weight)))


def _layers(features: tuple[Feature, ...]) -> list[Hashable | None]:
    """The layers that the features look along, or else the first."""
    return list(dict.fromkeys(f.layer for f in features if isinstance(f, OnNetwork))) or [None]


def _on(layer: Hashable | None, features: tuple[Feature, ...]) -> list[OnNetwork]:
    return [f for f in features if isinstance(f, OnNetwork) and f.layer == layer]


def guarantee_note(exp: Experiment, features: tuple[Feature, ...]) -> list[str]:
    weighted = any(find_layer(exp.layers, layer).weighted for layer in _layers(features))
    if isinstance(exp.design, Bernoulli) and exp.randomization.uniform and not weighted:
        return []
    return [
        "A share and a count together allow for any linear one-step spillover, but that is proved "
        "only for a Bernoulli design with one probability on an unweighted network. The guarantee "
        "does not apply here."
    ]
