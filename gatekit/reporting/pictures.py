"""The report's pictures, each as the address of an image that needs no file."""

import base64
import io
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gatekit import plots
from gatekit.common.arrays import Floats
from gatekit.common.errors import UndefinedError, caught
from gatekit.diagnostics.sensitivity import Sensitivity
from gatekit.estimators.least_squares import least_squares
from gatekit.estimators.regression import as_analysed
from gatekit.experiment import Experiment
from gatekit.features.base import Feature, OnNetwork
from gatekit.features.custom import Covariate
from gatekit.features.neighbours import fraction
from gatekit.features.regressors import bind
from gatekit.reporting.findings import narrowed
from gatekit.reporting.wording import number
from gatekit.results import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In inches. A wider figure's text would be too small on a phone.
_WIDTH = 5
#: The mean of fewer units than this is mostly noise, and gets no dot.
FEWEST_IN_A_DOT = 5
_MARKERS = {"control": "s", "treated": "o", "ineligible": "D"}


def picture(draw: Callable[..., object], height: float) -> str:
    """A plot as an image's address. Its text stays text, so any script's letters show."""
    import matplotlib as mpl
    from matplotlib.figure import Figure

    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "gatekit", "text.usetex": False}
    with mpl.rc_context(style), caught(UserWarning):
        figure, image = Figure((_WIDTH, height), layout="constrained"), io.BytesIO()
        ax = figure.subplots()
        ax.spines[["top", "right"]].set_visible(False)
        draw(ax=ax)
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


class Corners(NamedTuple):
    """Outcomes by the share of neighbours treated, and the two counterfactual means."""

    exp: Experiment  #: with the fit's population
    fit: Estimate
    share: Floats  #: of the eligible neighbours; NaN for a unit with none, or with no outcome
    outcome: Floats  #: less what covariates and controls explain, if there are `lines`
    lines: Floats | None  #: each part's fit at shares 0 and 1, if that share is the only feature

    @property
    def image(self) -> str:
        return picture(partial(draw_corners, self), 4.2)


def corners(exp: Experiment, fit: Estimate, features: tuple[Feature, ...]) -> Corners:
    layer = next((f.layer for f in features if isinstance(f, OnNetwork)), None)
    feature = fraction(layer=layer)
    terms, exp = bind(exp, (feature,)), narrowed(exp, features)
    population, (full,) = exp.population, terms.under_all(1)
    shown = exp.observed & (full > 0)
    for part in population.parts:
        if not (shown & population.members(part, exp.treated)).any():
            raise UndefinedError(
                f"No unit in {part.label} has both an outcome and a neighbour who can be treated."
            )
    share = np.where(shown, terms.under(exp.treated)[0], np.nan) / np.where(shown, full, 1)
    moving = [f for f in features if not isinstance(f, Covariate)]
    # A unit whose share cannot reach 1 moves the predicted mean off the line's end.
    reaches_all = np.allclose(full[population.weights > 0], 1)
    if fit.coefficients is None or moving != [feature] or not reaches_all:
        return Corners(exp, fit, share, exp.outcome, None)
    # Where probabilities differ, units with a high share differ in other ways too. So the dots are
    # adjusted as the fit is: each is its line at its share, plus its residual.
    recenter = f"E[{feature.name}]" in fit.coefficients.index
    linear = least_squares(as_analysed(exp, features), features, recenter)
    k, omega = 1 + linear.regression.regressors.names.index(feature.name), linear.regression.omega
    outcome, lines = linear.residuals.copy(), []
    for j, (part, cell) in enumerate(zip(population.parts, linear.regression.cells, strict=True)):
        beta, target = linear.coefficients[j], omega[part.arm, j] / omega[part.arm, j, 0]
        start = target @ beta - target[k] * beta[k]
        outcome[cell.rows] += start + beta[k] * share[cell.rows]
        lines.append([start, start + beta[k]])
    return Corners(exp, fit, share, outcome, np.array(lines))


def _draw_dots(x: Floats, y: Floats, weights: Floats, name: str, ax: "Axes") -> None:
    bins = np.rint(8 * x).astype(int)
    size, kept = np.bincount(bins, weights), np.bincount(bins) >= FEWEST_IN_A_DOT
    across, up = (np.bincount(bins, weights * values)[kept] / size[kept] for values in (x, y))
    area = 8 + 220 * size[kept] / size.max()
    ax.scatter(across, up, area, plots.color(name), marker=_MARKERS[name], alpha=0.45)


def draw_corners(view: Corners, *, ax: "Axes") -> None:
    exp, fit, population = view.exp, view.fit, view.exp.population
    stars, shown = (fit.mean_control, fit.mean_treated), ~np.isnan(view.share)
    weights = population.weights * exp.randomization.inverse_probability(exp.treated)
    keys = []
    for k, part in enumerate(population.parts):
        rows, color = shown & population.members(part, exp.treated), plots.color(part.name)
        _draw_dots(view.share[rows], view.outcome[rows], weights[rows], part.name, ax)
        if view.lines is not None:
            ax.plot([0, 1], view.lines[k], color=color)
        label = f"{part.name} units"
        keys += ax.plot([], [], _MARKERS[part.name], color=color, alpha=0.6, label=label)
    for arm, world in enumerate(["no one", population.everyone]):
        label, color = (
            f"{world} treated: {number(stars[arm])}",
            plots.color(("control", "treated")[arm]),
        )
        keys += ax.plot(arm, stars[arm], "*", markersize=15, color=color, label=label)
    ticks = np.linspace(0, 1, 5)
    ax.set_xticks(ticks, [f"{tick:.0%}" for tick in ticks])
    whom = "neighbours" if population.eligible.all() else "eligible neighbours"
    ax.set(xlabel=f"share of a unit's {whom} who are treated", xlim=(-0.06, 1.06))
    ax.set_ylabel(plots.literal(f"mean of {exp.outcome_name}"))
    ax.margins(y=0.1)
    ax.legend(handles=keys, ncols=2, frameon=False, loc="lower center", bbox_to_anchor=(0.48, 1))


def draw_curve(curve: Sensitivity, *, ax: "Axes") -> None:
    """As its own plot, without the tipping point, which costs more fits than the whole curve."""
    plots.band(curve.tidy(), "rho", curve.level, ax).axhline(0, color="0.5", linewidth=1)
    ax.set(xlabel="ρ, the share passed on at each further step", ylabel="global effect")
