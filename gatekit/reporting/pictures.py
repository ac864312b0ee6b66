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
from gatekit.experiment import Experiment
from gatekit.features.base import Feature, OnNetwork
from gatekit.features.neighbours import fraction
from gatekit.features.regressors import bind
from gatekit.population import INELIGIBLE
from gatekit.reporting.findings import Extrapolation, ab_gap, narrowed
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
    gap: Estimate | None  #: what an A/B test compares, if the population has arms
    lines: Floats | None  #: each part's fit at shares 0 and 1, if the fit is just those lines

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
    lines, table = None, fit.coefficients
    # A unit whose share cannot reach 1 moves the predicted mean off the line's end.
    reaches_all = np.allclose(full[population.weights > 0], 1)
    if table is not None and features == (feature,) and len(table) == 2 and reaches_all:
        lines = table.cumsum().to_numpy().T
    share = np.where(shown, terms.under(exp.treated)[0], np.nan) / np.where(shown, full, 1)
    gap = None if population.parts == [INELIGIBLE] else ab_gap(exp)
    return Corners(exp, fit, share, gap, lines)


def _draw_dots(x: Floats, y: Floats, weights: Floats, name: str, ax: "Axes") -> None:
    bins = np.rint(8 * x).astype(int)
    size, kept = np.bincount(bins, weights), np.bincount(bins) >= FEWEST_IN_A_DOT
    across, up = (np.bincount(bins, weights * values)[kept] / size[kept] for values in (x, y))
    area = 8 + 220 * size[kept] / size.max()
    ax.scatter(across, up, area, plots.color(name), marker=_MARKERS[name], alpha=0.45)


def draw_corners(view: Corners, *, ax: "Axes") -> None:
    exp, fit, gap, population = view.exp, view.fit, view.gap, view.exp.population
    stars, q = (fit.mean_control, fit.mean_treated), population.weights
    means = None if gap is None else (gap.mean_control, gap.mean_treated)
    shown, dots, worlds = ~np.isnan(view.share), [], []
    for k, part in enumerate(population.parts):
        rows, color = shown & population.members(part, exp.treated), plots.color(part.name)
        x = view.share[rows]
        _draw_dots(x, exp.outcome[rows], q[rows], part.name, ax)
        if view.lines is not None:
            ax.plot([0, 1], view.lines[k], color=color)
        elif means is None:
            ax.plot([0, 1], stars, "--", color=color)
        elif INELIGIBLE not in population.parts:
            centre = np.average(x, weights=q[rows])
            ax.plot([centre, part.arm], [means[part.arm], stars[part.arm]], "--", color=color)
        label = f"{part.name} units"
        dots += ax.plot([], [], _MARKERS[part.name], color=color, alpha=0.6, label=label)
    for arm, world in enumerate(
        ["no one", "everyone" if population.eligible.all() else "all eligible"]
    ):
        label, color = (
            f"{world} treated: {number(stars[arm])}",
            plots.color(("control", "treated")[arm]),
        )
        worlds += ax.plot(arm, stars[arm], "*", markersize=15, color=color, label=label)
        ax.plot([arm, 1.1], [stars[arm]] * 2, ":", color="0.5", linewidth=1)
    arrows = [(1.1, stars, "estimate", plots.color("ols"))]
    if means is not None:
        middle = float(np.average(view.share[shown], weights=q[shown]))
        arrows.insert(0, (middle, means, "A/B gap", "0.25"))
    for at, (start, end), name, color in arrows:
        arrow = {"arrowstyle": "<->", "color": color, "linewidth": 1.8, "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", (at, start), (at, end), arrowprops=arrow)
        text = f"{name}\n{number(end - start)}"
        ax.text(at + 0.03, (start + end) / 2, text, color=color, va="center", weight="bold")
    ticks = np.linspace(0, 1, 5)
    ax.set_xticks(ticks, [f"{tick:.0%}" for tick in ticks])
    whom = "neighbours" if population.eligible.all() else "eligible neighbours"
    ax.set(xlabel=f"share of a unit's {whom} who are treated", xlim=(-0.06, 1.36))
    ax.set_ylabel(plots.literal(f"mean of {exp.outcome_name}"))
    ax.margins(y=0.1)
    # The legend fills by columns. With just the two arms, each stands above its star.
    keys = [dots[0], worlds[0], dots[1], worlds[1]] if len(dots) == 2 else [*dots, *worlds]
    if len(dots) == 1:
        keys = [*worlds, *dots]
    ax.legend(handles=keys, ncols=2, frameon=False, loc="lower center", bbox_to_anchor=(0.48, 1))


def draw_extrapolation(reach: Extrapolation, *, ax: "Axes") -> None:
    """As `plots.feature_distribution`, but over a fit's population, with its weights."""
    pooled = np.concatenate(list(reach.values.values()))
    low, high = pooled.min(), pooled.max()
    # Bins that split whole numbers unevenly would show peaks that are not in the data.
    whole = bool((pooled % 1 == 0).all())
    step = max(np.ceil((high - low) / 40), 1) if whole else (high - low) / 20 or 1
    bins = np.arange(low - (0.5 if whole else step / 2), high + step, step).tolist()
    shares, colors = reach.weights / reach.weights.sum(), ("control", "observed", "treated")
    for (name, x), color in zip(reach.values.items(), colors, strict=True):
        ax.hist(x, bins, weights=shares, alpha=0.7, color=plots.color(color), label=name)
    ax.set(xlabel=plots.literal(reach.feature.name), ylabel="share of units")
    ax.legend(frameon=False)
