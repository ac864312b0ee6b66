"""Predict from one least-squares fit at other shares treated: `rollout` and `decompose`."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gatekit import plots
from gatekit.common.arrays import Floats, Seed
from gatekit.common.errors import check_choice, check_count, check_share, generator
from gatekit.common.notes import Readable, warning
from gatekit.estimators.cautions import about_data, skewed
from gatekit.estimators.least_squares import degree_warning, least_squares, with_interval
from gatekit.estimators.regression import as_analysed
from gatekit.experiment import Experiment
from gatekit.features.base import Linear
from gatekit.features.names import Features, parse
from gatekit.features.regressors import Terms, bind, expectations
from gatekit.population import Part, Population
from gatekit.results import NUMBERS
from gatekit.reuse import seeded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 200
_WHO = {"control": "untreated", "treated": "treated", "ineligible": "ineligible"}


class _Reader:
    """The default fit, to be read with any features and any mix of the arms."""

    def __init__(self, exp: Experiment, features: Features, level: float, rng: Seed) -> None:
        parsed = parse(exp, features)
        check_share("level", level)
        # One seed keeps any simulated part the same at every share, and the same as in ols.
        self.seed = rng if isinstance(rng, int) else int(generator(seeded(rng)).integers(2**32))
        exp = as_analysed(exp, parsed)
        self.exp, self.level = exp, level
        self.fit = least_squares(exp, parsed, rng=self.seed)
        warnings = degree_warning(exp, self.fit, parsed, _DRAWS, self.seed)
        warnings += [
            *about_data(exp, self.fit),
            *skewed(self.fit, self.fit.regression.effect.weights),
        ]
        self.columns = self.fit.regression.regressors
        self.notes = dict.fromkeys([*exp.notes, *self.fit.notes, *warnings])
        self.unidentified = False

    def values(self, share: float) -> list[Floats]:
        """Each unit's mean features when independent coins treat this share of the eligible."""
        terms = self.columns.terms
        if terms.linear or share in (0, 1):
            return terms.under_all(share)
        rng, eligible = np.random.default_rng(self.seed), terms.population.eligible
        drawn = (terms.under((rng.random(len(eligible)) < share) & eligible) for _ in range(_DRAWS))
        return list(np.divide(sum(map(np.array, drawn)), _DRAWS))

    def values_in_experiment(self) -> list[Floats]:
        """Each unit's mean features under the design, whose probabilities may differ."""
        terms = replace(self.columns.terms, design=self.exp.declared)
        p, others = (
            terms.design.p,
            replace(terms, terms=[t for t in terms if not isinstance(t, Linear)]),
        )
        by_arm = dict(
            zip(others.expectations, expectations(others, _DRAWS, self.seed), strict=True)
        )
        means = {
            term: (1 - p) * control + p * treated for term, (control, treated) in by_arm.items()
        }
        means |= {term: term.mean(terms.design) for term in terms if isinstance(term, Linear)}
        return [
            means.get(term, x) for term, x in zip(terms, self.fit.regression.values, strict=True)
        ]

    def targets(self, values: list[Floats], share: float) -> Floats:
        return self.columns.targets(values, share, self.fit.regression.population)

    def row(self, targets: Floats, what: str, *, noted: bool = False) -> tuple[float, ...]:
        """A contrast with its interval, or NaN. If `noted`, its warnings are kept."""
        if reason := self.fit.regression.unidentified(targets):
            text = (
                f"This design cannot identify {what} with {reason}. That happens when units "
                "always share their arm with their neighbours. The global effect is identified."
            )
            if not self.unidentified:
                self.notes[warning("not identified", text)] = None
            self.unidentified = True
        numbers, notes = with_interval(self.exp, self.fit, targets, self.level, self.seed)
        if noted:
            self.notes |= dict.fromkeys(notes)
        return numbers


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Decomposition(Readable):
    """The global effect as ``direct + spillover``, split at the treated `share`.

    Attributes
    ----------
    direct : float
        The effect of a unit's own treatment, with the others treated as in the experiment.
    spillover : float
        The rest of the global effect.
    share : float
        The share of units that the design treats, on average.
    level : float
        The confidence level of the intervals.
    notes : tuple of str
        Remarks and warnings about the result.

    Examples
    --------
    >>> exp = gk.datasets.make_villages(rng=0).experiment()
    >>> parts = gk.decompose(exp, ["frac1"])
    >>> round(parts.spillover / (parts.direct + parts.spillover), 2)
    0.4
    """

    direct: float
    spillover: float
    share: float
    level: float
    notes: tuple[str, ...]
    _table: pd.DataFrame

    @property
    def _title(self) -> str:
        return f"The global effect in two parts, with {self.level * 100:g}% intervals"

    def tidy(self) -> pd.DataFrame:
        """The rows ``direct``, ``spillover``, any parts of that by arm, and ``total``.

        Returns
        -------
        pandas.DataFrame
            The columns ``term``, ``estimate``, ``std_error``, ``conf_low`` and ``conf_high``.

        Examples
        --------
        >>> exp = gk.datasets.make_villages(rng=0).experiment()
        >>> gk.decompose(exp, ["frac1"]).tidy().round(2)
                term  estimate  std_error  conf_low  conf_high
        0     direct      0.97       0.05      0.87       1.07
        1  spillover      0.64       0.17      0.30       0.97
        2      total      1.61       0.19      1.23       1.98
        """
        return self._table.copy()

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """The parts and their sum, with intervals.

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
        >>> ax = gk.decompose(exp, ["frac1"]).plot()
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['direct', 'spillover', 'total']
        """
        return plots.estimates(self._table.assign(method="ols"), level=self.level, ax=ax)


def decompose(
    exp: Experiment,
    features: Features,
    *,
    by_arm: bool = False,
    level: float = 0.95,
    rng: Seed = None,
) -> Decomposition:
    r"""Split the estimate of :func:`ols` into a direct part and a spillover part.

    With :math:`\bar\omega` the mean features under the design,

    .. math:: \hat\tau = \bar\omega^\top (\hat\beta_1 - \hat\beta_0)
              + \left[(\omega_1 - \bar\omega)^\top \hat\beta_1
              + (\bar\omega - \omega_0)^\top \hat\beta_0\right].

    The first part is the effect of a unit's own treatment, with the others treated as in the
    experiment. An A/B test estimates this. The second part is the spillover, which it misses.
    Where the design cannot tell them apart, as when neighbours always share their arm, both are NaN
    and a warning says so.
    See :doc:`/book/notebooks/13-model-checks`.

    Parameters
    ----------
    exp : Experiment
        The experiment.
    features : list
        The features, as for :func:`ols`.
    by_arm : bool
        Also give the two terms in the square brackets, which sum to the spillover. The spillover on
        the treated is the change as their neighbours go from the design's share treated to all
        treated. The spillover on the untreated is the change from none treated to that share.
        Ineligible units have a third term, the change from none to all.
    level : float
        The confidence level of the intervals.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    Decomposition
        The two parts and their sum, with intervals.

    Examples
    --------
    >>> exp = gk.datasets.make_villages(rng=0).experiment()
    >>> parts = gk.decompose(exp, ["frac1"])
    >>> round(parts.direct, 2), round(parts.spillover, 2)
    (0.97, 0.64)
    """
    check_choice("by_arm", by_arm, (True, False))
    reader = _Reader(exp, features, level, rng)
    share, regression = (
        float(exp.randomization.p[exp.population.eligible].mean()),
        reader.fit.regression,
    )
    mixed, total = reader.values_in_experiment(), regression.effect.targets
    direct = reader.targets(mixed, 1) - reader.targets(mixed, 0)
    what = "the split into a direct effect and spillover"
    rows = {"direct": reader.row(direct, what), "spillover": reader.row(total - direct, what)}
    for k, part in reversed([*enumerate(regression.population.parts)] if by_arm else []):
        only = np.arange(len(total))[:, None] == k
        rows[f"spillover on the {_WHO[part.name]}"] = reader.row((total - direct) * only, what)
    rows["total"] = reader.row(total, what, noted=True)
    return Decomposition(
        direct=rows["direct"][0],
        spillover=rows["spillover"][0],
        share=share,
        level=level,
        notes=tuple(reader.notes),
        _table=pd.DataFrame([(k, *row) for k, row in rows.items()], columns=["term", *NUMBERS]),
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Rollout(Readable):
    """The mean outcome by share treated.

    Attributes
    ----------
    seen : pair of floats
        The range of shares that the data cover: the middle 90% of the units' exposures, in every
        arm and feature. It is NaN if the arms have no exposure in common.
    level : float
        The confidence level of the intervals.
    notes : tuple of str
        Remarks and warnings about the result.

    Examples
    --------
    >>> exp = gk.datasets.make_villages(rng=0).experiment()
    >>> np.round(gk.rollout(exp, ["frac1"]).seen, 2).tolist()
    [0.17, 0.83]
    """

    seen: tuple[float, float]
    level: float
    notes: tuple[str, ...]
    _curve: pd.DataFrame

    @property
    def _title(self) -> str:
        covered = "The data cover shares from {:.2f} to {:.2f}.".format(*self.seen)
        if np.isnan(self.seen[0]):
            covered = "The two arms have no share of treated neighbours in common."
        return f"Mean outcome by share treated, with {self.level * 100:g}% intervals\n{covered}"

    def tidy(self) -> pd.DataFrame:
        """The curve, with a row for each share treated.

        Returns
        -------
        pandas.DataFrame
            The columns ``share``, ``estimate``, ``std_error``, ``conf_low``, ``conf_high`` and
            ``seen``, which is false where the fit is extrapolated.

        Examples
        --------
        >>> exp = gk.datasets.make_villages(rng=0).experiment()
        >>> gk.rollout(exp, ["frac1"], n_points=3).tidy().round(2)
           share  estimate  std_error  conf_low  conf_high   seen
        0    0.0      1.30       0.12      1.07       1.54  False
        1    0.5      2.02       0.03      1.97       2.07   True
        2    1.0      2.91       0.11      2.68       3.13  False
        """
        return self._curve.copy()

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the curve and its intervals. The shares that the data cover are shaded.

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
        >>> gk.rollout(exp, ["frac1"]).plot().get_legend_handles_labels()[1]
        ['estimate', '95% interval', 'seen in the data']
        """
        ax = plots.band(self._curve, "share", self.level, ax)
        ax.axvspan(*self.seen, color="0.92", zorder=0, label="seen in the data")
        ax.set(xlabel="share of units treated", ylabel="mean outcome")
        ax.legend(frameon=False)
        return ax


def _seen(exp: Experiment, terms: Terms, population: Population) -> dict[Part, tuple[float, float]]:
    """For each cell, the shares that lie in the middle 90% of every linear feature's exposures."""
    if not any(isinstance(term, Linear) for term in terms):
        terms = bind(exp, parse(exp, "frac1"))
    ranges = dict.fromkeys(population.parts, (0.0, 1.0))
    for term, x, full in zip(terms, terms.under(exp.treated), terms.under_all(1), strict=True):
        for part, (low, high) in ranges.items():
            rows = (full != 0) & (population.weights > 0) & population.members(part, exp.treated)
            if isinstance(term, Linear) and rows.any():
                ends = np.quantile(x[rows] / full[rows], [0.05, 0.95]).round(12)
                ranges[part] = max(low, float(ends[0])), min(high, float(ends[1]))
    return ranges


def rollout(
    exp: Experiment,
    features: Features,
    *,
    n_points: int = 11,
    level: float = 0.95,
    rng: Seed = None,
) -> Rollout:
    r"""The mean outcome if each unit were treated independently with a given probability.

    That probability is the expected share treated, :math:`s`. The estimate is

    .. math:: \hat m(s) = \omega(s)^\top \left[s \hat\beta_1 + (1 - s) \hat\beta_0\right],

    where :math:`\omega(s)` is the mean features at that share. The difference
    :math:`\hat m(1) - \hat m(0)` is the estimate of :func:`ols`. The intervals are pointwise: each
    is for one of the `n_points` shares. They assume that the model is correct. A share at which the
    design cannot identify the mean has NaN, and a warning says so.
    See :doc:`/book/notebooks/13-model-checks`.

    Parameters
    ----------
    exp : Experiment
        The experiment.
    features : list
        The features, as for :func:`ols`.
    n_points : int
        The number of shares, evenly spaced from 0 to 1.
    level : float
        The confidence level of the intervals.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    Rollout
        The curve and its intervals.

    Examples
    --------
    >>> exp = gk.datasets.make_villages(rng=0).experiment()
    >>> gk.rollout(exp, ["frac1"], n_points=5).tidy()[["share", "estimate"]].round(2)
       share  estimate
    0   0.00      1.30
    1   0.25      1.64
    2   0.50      2.02
    3   0.75      2.44
    4   1.00      2.91
    """
    check_count("n_points", n_points, 2)
    reader = _Reader(exp, features, level, rng)
    # The ends make up the global effect, so warnings about its interval apply to them.
    what, shares = "the mean outcome between the two ends", np.linspace(0, 1, n_points)
    reader.row(reader.fit.regression.effect.targets, what, noted=True)
    rows = [(s, *reader.row(reader.targets(reader.values(s), s), what)) for s in shares.tolist()]
    curve = pd.DataFrame(rows, columns=["share", *NUMBERS])
    ranges = _seen(exp, reader.columns.terms, reader.fit.regression.population)
    seen = curve["estimate"].notna()
    for part, (low, high) in ranges.items():
        # At one end of the curve, an arm is empty and its fit is not used.
        seen &= curve["share"].between(low, high) | (part.eligible & (shares == 1 - part.arm))
    low, high = max(low for low, _ in ranges.values()), min(high for _, high in ranges.values())
    return Rollout(
        seen=(low, high) if low <= high else (np.nan, np.nan),
        level=level,
        notes=tuple(reader.notes),
        _curve=curve.assign(seen=seen),
    )
