"""Compare the user's model with larger models, to see if the estimate depends on it."""

from collections.abc import Hashable
from dataclasses import dataclass
from decimal import ROUND_DOWN, Context
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gatekit import plots
from gatekit.common.arrays import Seed, walk_counts
from gatekit.common.errors import InputError, check_count, check_share, counted, generator
from gatekit.common.notes import Note, Readable, remark, warnings_in
from gatekit.designs import Bernoulli
from gatekit.estimators.least_squares import (
    ASSUMPTIONS,
    Additions,
    Richer,
    additions,
    least_squares,
    partners,
    richer,
    with_interval,
)
from gatekit.estimators.regression import Fit, as_analysed
from gatekit.experiment import Experiment, check_edges_at_hand
from gatekit.features.base import Feature, OnNetwork
from gatekit.features.names import Features, names_of, parse
from gatekit.features.neighbours import Neighbours, count, fraction, lim, threshold
from gatekit.features.regressors import expectations
from gatekit.network.network import find_layer
from gatekit.results import NUMBERS
from gatekit.reuse import seeded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: With more units or edges than this, the command line and the report check the degree only.
MAX_SIZE_FOR_ALL_CHECKS = 1_000_000
_COLUMNS = ["model", "added", *NUMBERS, "change", "statistic", "p_value"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FeatureCheck(Readable):
    """The estimates from your model and from larger models that assume less.

    Attributes
    ----------
    interval : pair of floats
        The cautious interval, as (low, high).
    model : str
        The model that gives the cautious interval: ``"all"``, unless it could not be fitted.
    level : float
        The confidence level of the intervals.
    notes : tuple of str
        Warnings where the estimate changed, and what could not be checked.

    Examples
    --------
    >>> exp = gk.datasets.make_villages(rng=0).experiment()
    >>> check = gk.check_features(exp, ["frac1"], rng=0)
    >>> check.model, np.round(check.interval, 1)
    ('all', array([-0.3,  2.2]))
    """

    interval: tuple[float, float]
    model: str
    level: float
    notes: tuple[str, ...]
    _table: pd.DataFrame

    @property
    def _title(self) -> str:
        low, high = self.interval
        return (
            f"Check of the features, with {self.level * 100:g}% intervals\n"
            f"Cautious interval (model {self.model!r}): {low:.4g} to {high:.4g}"
        )

    def tidy(self) -> pd.DataFrame:
        """A row for each model.

        Returns
        -------
        pandas.DataFrame
            The ``model``, the features ``added``, its estimate and interval, and the ``change``
            from the first row with its ``statistic`` and ``p_value``. A model that could not be
            fitted has NaN.

        Examples
        --------
        >>> exp = gk.datasets.make_villages(rng=0).experiment()
        >>> gk.check_features(exp, ["frac1"], rng=0).tidy()[["model", "added", "change"]].round(2)
              model                          added  change
        0  as given                                    NaN
        1    degree                           num1   -0.03
        2     shape              num1>=1, frac1>=1   -0.03
        3     reach                           lim2   -0.48
        4       all  num1, num1>=1, frac1>=1, lim2   -0.64
        """
        return self._table.copy()

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Each model's estimate with its interval.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.

        Examples
        --------
        >>> exp = gk.datasets.make_villages(rng=0).experiment()
        >>> ax = gk.check_features(exp, ["frac1"], rng=0).plot()
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['as given', 'degree', 'shape', 'reach', 'all']
        """
        table = self._table.assign(term=self._table["model"], method="least squares")
        return plots.estimates(table, level=self.level, ax=ax)


def check_features(
    exp: Experiment,
    features: Features,
    *,
    level: float = 0.95,
    n_draws: int = 200,
    rng: Seed = None,
) -> FeatureCheck:
    """Compare your model with larger ones, and give an interval that assumes less.

    There are four larger models. ``degree`` adds the number of neighbours treated if you have their
    share, or the share if you have the number. ``shape`` adds indicators that any, and that all,
    neighbours are treated, if the design gives enough units with none or all treated. ``reach``
    adds the next ``lim`` step. ``all`` adds all of these, and its interval is the *cautious*
    interval. A warning names any model whose estimate differs significantly from yours.

    The tests often lack power, so report the cautious interval even without a warning, and do not
    choose a model by them. See :doc:`/book/notebooks/13-model-checks`.

    Parameters
    ----------
    exp : Experiment
        The experiment.
    features : list
        Your model, as for :func:`ols`.
    level : float
        The confidence level of the intervals.
    n_draws : int
        The number of redrawn assignments for the standard errors of models with thresholds.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    FeatureCheck
        The models side by side, and the cautious interval.

    Examples
    --------
    >>> exp = gk.datasets.make_villages(rng=0).experiment()
    >>> table = gk.check_features(exp, ["frac1"], rng=0).tidy()
    >>> table[["model", "estimate", "conf_low", "conf_high"]].round(1)
          model  estimate  conf_low  conf_high
    0  as given       1.6       1.2        2.0
    1    degree       1.6       1.2        2.0
    2     shape       1.6       1.0        2.2
    3     reach       1.1       0.0        2.2
    4       all       1.0      -0.3        2.2
    """
    return _check(exp, parse(exp, features), CHECKS, level, n_draws, rng)


def affordable_check(exp: Experiment, features: Features, level: float, rng: int) -> FeatureCheck:
    """The checks that take little time at this experiment's size."""
    size = max(len(exp.ids), sum(layer.n_edges for layer in exp.layers.values()))
    # On a cluster the other checks are refused at once, and their notes then give that reason.
    distributed = all(layer.ties.distributed for layer in exp.layers.values())
    checks = CHECKS if distributed or size <= MAX_SIZE_FOR_ALL_CHECKS else CHECKS[:1]
    return _check(exp, parse(exp, features), checks, level, 200, rng)


def _check(
    exp: Experiment,
    features: tuple[Feature, ...],
    checks: tuple[str, ...],
    level: float,
    n_draws: int,
    rng: Seed,
) -> FeatureCheck:
    check_share("level", level)
    check_count("n_draws", n_draws, 2)
    # With one seed, the models use the same redraws and differ by their features alone.
    stream = generator(seeded(rng))
    seed = rng if isinstance(rng, int) else int(stream.integers(2**32))
    models = RicherModels(exp, features, level, n_draws, seed)
    for name in checks:
        models.try_one(name)
    if checks == CHECKS:
        models.try_together()
    cautious = models.richest()
    if left_out := [name for name in CHECKS if name not in checks]:
        models.notes.append(
            f"Left out the checks of {' and '.join(left_out)}, which are slow beyond "
            f"{MAX_SIZE_FOR_ALL_CHECKS:,} units or edges. In Python, check_features runs them all."
        )
    rows = [models.rows.get(name, {"model": name}) for name in ("as given", *CHECKS, "all")]
    row, added = models.rows[cautious], models.rows[cautious]["added"] or "nothing"
    notes = [
        *models.alarms(),
        f"The cautious interval is that of the model {cautious!r}, which adds {added}.",
        *models.warnings[cautious],
        *models.notes,
        *guarantee_note(exp, features),
    ]
    return FeatureCheck(
        interval=(row["conf_low"], row["conf_high"]),
        model=cautious,
        level=level,
        notes=tuple(dict.fromkeys(notes)),
        _table=pd.DataFrame(rows, columns=_COLUMNS).fillna({"added": ""}),
    )


# Which features each check adds, and the fits that result.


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
        self.warnings: dict[str, list[Note]] = {}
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

    def alarms(self) -> list[str]:
        singles = [w for k, model in self.fitted.items() if k != "all" for w in model.alarm(k)]
        return singles or (self.fitted["all"].alarm("all") if "all" in self.fitted else [])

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
        targets = fit.regression.effect.targets
        numbers, notes = with_interval(self.exp, fit, targets, self.level, self.seed, self.n_draws)
        self.rows[name] = {"model": name, "added": "", **dict(zip(NUMBERS, numbers, strict=True))}
        self.warnings[name] = [
            remark("cautious model", f"For the cautious interval: {note.text}")
            for note in warnings_in(notes)
        ]

    def _same_as(self, other: str, name: str) -> None:
        self.rows[name], self.warnings[name] = (
            self.rows[other] | {"model": name},
            self.warnings[other],
        )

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
