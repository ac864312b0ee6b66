"""Numbers, designs, features and terms of art, in words for a reader who runs no code."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from gatekit.designs import Bernoulli, Clustered, Complete, Design, Saturation, Stratified
from gatekit.features.base import Feature, OnNetwork
from gatekit.features.custom import Covariate

#: Each model of `check_features`, by what it allows for.
MODELS = {
    "as given": "The features as given",
    "degree": "Well-connected units may respond differently",
    "shape": "The first or last treated neighbour may matter more",
    "reach": "Spillover may travel one step further",
    "all": "All of these at once",
}

#: Each row of `decompose`: its name, and what it means. `{all}` is whoever can be treated.
PARTS = {
    "direct": ("Direct", "From a unit's own treatment, with the others' as in the experiment"),
    "spillover": ("Spillover", "From other units' treatments: the sum of the indented rows"),
    "spillover on the treated": (
        "Spillover on the treated",
        "The change for a treated unit, as others go from the experiment's mix to {all} treated",
    ),
    "spillover on the untreated": (
        "Spillover on the untreated",
        "The change for an untreated unit, as others go from no one treated to that mix",
    ),
    "spillover on the ineligible": (
        "Spillover on the ineligible",
        "The change for a unit that cannot be treated, from no one to {all} treated",
    ),
    "total": ("Total", "By least squares"),
}

_SHORT_NAME = re.compile(r"(frac|num|lim)(\d+)(?:>=([^@]+))?(?:\*([^@]+))?(?:@(.+))?")

# A term is explained if it occurs on the page, in any case and perhaps with an ending.
_TERMS = {
    "Unit": "One person, account or other thing in the experiment.",
    "Arm": "The treated units, or the control units.",
    "Edge": "A tie between two units, who are then neighbours, one step apart.",
    "Degree": "A unit's number of neighbours.",
    "Cluster": "A group of units that were all given the same treatment, or that are alike.",
    "Layer": "One kind of tie, where the network has several.",
    "Spillover": "The effect of one unit's treatment on other units.",
    "Global effect": "The mean outcome with {all} treated, minus that with no one treated.",
    "Eligible": "Of a unit: it could have been treated. The design applies to these units only.",
    "Ineligible": "Of a unit: it could never be treated, but others' treatments may reach it.",
    "Population": "The units whose outcomes are averaged, perhaps with weights. Other units "
    "count only as neighbours.",
    "Estimand": "The effect that is estimated: who is treated, and whose outcomes are averaged.",
    "Saturation": "The share of a group that is treated. In a saturation design each group draws "
    "its share at random.",
    "Category": "One value of a covariate that is text, such as one village. Each has its own "
    "level in the model, called a fixed effect.",
    "Design": "The way in which treatment was assigned at random.",
    "Feature": "A number for each unit that the model uses to predict its outcome.",
    "Covariate": "A feature that was fixed before treatment, such as age.",
    "Least squares": "Fitting a straight line in each arm; also called linear regression.",
    "Cross-fit": "Predicting each unit's outcome from a learner fitted to other units.",
    "Learner": "A model that predicts the outcome from the features.",
    "GAM": "A learner that fits a smooth curve for each feature.",
    "Horvitz": "Horvitz and Thompson's estimate is a noisier relative of Hájek's.",
    "Exposed": "Having at least a share q of one's neighbours in one's own arm.",
    "Extrapolate": "To use a model to predict outside the range of the data it was fitted to.",
    "Collinear": "Of features: one can be worked out from the others, so it adds nothing.",
    "Recentred": "The model allows for the value that each unit's feature has on average over "
    "assignments, written E[feature], so that being well connected is not taken for spillover.",
    "Standard error": "How far an estimate typically moves by chance. Its square is the variance.",
    "Normal approximation": "Taking chance errors to follow a bell curve, as they do when many "
    "units each contribute a little.",
    "HAC": "A standard error that allows nearby units, up to a number of steps called the "
    "bandwidth, to resemble each other.",
    "SD": "Standard deviation: the typical distance of values from their mean.",
    "p-value": "How often chance alone would give a result at least this extreme.",
    "z =": "A change divided by its standard error. Beyond about 2, chance is an unlikely cause.",
    "Power": "A test's chance of detecting something that is really there.",
    "Assumption 2": "The paper's rule that a feature depends on other units' treatments only.",
    "check_features": "The gatekit function that gives the cautious interval on this page.",
    "se=": "The option of gatekit that chooses how the usual interval is computed.",
}


def number(value: float) -> str:
    if math.isnan(value):
        return "–"
    text = f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"
    return text.replace("inf", "∞").replace("-", "−")


def span(ends: tuple[float, float]) -> str:
    low, high = ends
    if math.isnan(low) or math.isnan(high):
        return "–"
    if math.isinf(low) and math.isinf(high):
        return "unlimited"
    if math.isinf(low) or math.isinf(high):
        return f"{number(high)} or less" if math.isinf(low) else f"{number(low)} or more"
    return f"{number(low)} to {number(high)}"


def lift(ratio: float) -> str:
    return f"{'+' if ratio > 0 else ''}{number(100 * ratio)}%"


def design_words(design: Design) -> str:
    """A design as a phrase that can follow "assigned by"."""
    p = getattr(design, "p", None)
    chance = "" if p is None else f", with each unit's chance of treatment in the column “{p}”"
    if p is not None and not isinstance(p, str):
        chance = f", with a {100 * p:.3g}% chance of treatment"
    if type(design) is Bernoulli:
        return f"a coin flip for each unit{chance}"
    if type(design) is Clustered:
        return f"a coin flip for each whole group in the column “{design.column}”{chance}"
    if type(design) is Stratified:
        return f"a draw of a fixed number of units from each group in the column “{design.column}”"
    if type(design) is Complete:
        return "a draw of a fixed number of units from all who could be treated"
    if type(design) is Saturation:
        shares = "" if design.saturation is None else f" (the column “{design.saturation}”)"
        if design.shares is not None:
            shares += f" from among {', '.join(f'{100 * s:.3g}%' for s in design.shares)}"
        return (
            f"a saturation design, in which each group in the column “{design.column}” drew a "
            f"share at random{shares}, and that share of its units was then drawn for treatment"
        )
    return f"the design that gatekit calls {design!r}"


def feature_words(feature: Feature) -> str:
    if isinstance(feature, Covariate):
        return "a column of the data, taken to be fixed before treatment"
    known = name_words(feature.name) if isinstance(feature, OnNetwork) else None
    return known or "a feature that the analyst defined"


def name_words(name: str) -> str | None:
    """What the name of one of gatekit's own features means."""
    if not (found := _SHORT_NAME.fullmatch(name)):
        return None
    stem, steps, level, weight, layer = found.groups()
    who = "a unit's neighbours" if steps == "1" else "the neighbours of a unit's neighbours"
    if level and stem == "frac":
        share = "all" if float(level) == 1 else f"at least {100 * float(level):g}%"
        words = f"whether {share} of {who} are treated"
    elif level:
        words = f"whether the number treated among {who} is at least {level}"
    elif stem == "lim" and steps != "1":
        words = f"the share treated {steps} steps away, averaged from neighbour to neighbour"
    else:
        words = f"the {'number' if stem == 'num' else 'share'} of {who} who are treated"
    words += f", each weighted by “{weight}”" if weight else ""
    return words + (f", along the ties “{layer}”" if layer else "")


def glossary(text: str, design: Design, added: Iterable[str], whom: str) -> dict[str, str]:
    """The terms in `text`, the design's short name, and the features that the checks added."""
    terms = {
        term.rstrip(" ="): meaning.format(all=whom)
        for term, meaning in _TERMS.items()
        if re.search(
            rf"\b{re.escape(term.removesuffix('y'))}", text, 0 if term.isupper() else re.IGNORECASE
        )
    }
    terms[repr(design)] = f"Short for {design_words(design)}."
    for name in added:
        if words := name_words(name):
            terms[name] = f"{words[0].upper()}{words[1:]}."
    return dict(sorted(terms.items(), key=lambda item: item[0].casefold()))


# What the two intervals allow one to say. It is never more than the cautious one allows.


Interval = tuple[float, float]

_CHANGES = {1: "an increase", -1: "a decrease"}
_MORE_DATA = (
    "If the decision differs between the two ends, run a larger experiment, or one that treats "
    "whole groups of neighbours together. Adjusting for the outcome as measured before treatment "
    "can also narrow the intervals."
)


class Verdict(NamedTuple):
    headline: str
    reason: str
    next_step: str


def _side(interval: Interval | None) -> int:
    """1 above 0, -1 below it, and 0 for an interval that holds 0 or does not exist."""
    return 0 if interval is None else int(interval[0] > 0) - int(interval[1] < 0)


def verdict(
    estimate: float, usual: Interval | None, cautious: Interval | None, *, doubts: bool = False
) -> Verdict:
    """The verdict on an estimate. `doubts` are warnings, or checks that were left out."""
    sign, own = int(math.copysign(1, estimate)), _side(usual)
    if cautious is None:
        return Verdict(
            "No verdict: the estimate could not be checked.",
            "There is no cautious interval, so nothing shows how far the answer rests on its "
            "assumptions.",
            "Do not decide on this estimate alone. See what stopped the checks, below.",
        )
    safe = _side(cautious)
    if not safe and own:
        return Verdict(
            f"Not settled: the evidence for {_CHANGES[own]} depends on the model.",
            f"The usual interval shows {_CHANGES[own]}, but the cautious one, which assumes less "
            "about spillover, includes zero.",
            f"Allow for any effect in the cautious interval. {_MORE_DATA}",
        )
    if not safe:
        return Verdict(
            "Not settled: the effect could go either way.",
            "The cautious interval includes zero. That does not show that there is no effect.",
            f"Allow for any effect in the cautious interval. {_MORE_DATA}",
        )
    if -safe in (sign, own):
        return Verdict(
            "Not settled: the two analyses disagree on the direction.",
            f"The estimate points to {_CHANGES[-safe]}, but the cautious interval shows "
            f"{_CHANGES[safe]}. The answer depends on how spillover is modelled.",
            "Do not act on the estimate. Ask for the model to be reviewed, starting from the "
            "checks below.",
        )
    if usual is not None and not own:
        return Verdict(
            f"Not settled: there are signs of {_CHANGES[safe]}.",
            f"The cautious interval shows {_CHANGES[safe]}, but the usual one includes zero.",
            f"Plan for anything in either interval. {_MORE_DATA}",
        )
    where = "above" if safe > 0 else "below"
    reason = f"Even the cautious interval, which assumes less about spillover, is {where} zero."
    if not cautious[0] <= estimate <= cautious[1]:
        reason += " The estimate lies outside that interval, so do not rely on its size."
    step = "Check that your decision would be the same at both ends of the cautious interval."
    if doubts:
        return Verdict(
            f"The evidence points to {_CHANGES[safe]}, with reservations.",
            reason,
            f"First read the warnings below. {step}",
        )
    return Verdict(f"The evidence supports {_CHANGES[safe]}.", reason, step)
