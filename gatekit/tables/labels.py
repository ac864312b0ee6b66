"""Labels that may not be what they seem: Stata's value labels, and the spellings of categories."""

import re
from typing import Any

import pandas as pd

from gatekit.common.errors import some
from gatekit.common.notes import warning
from gatekit.tables.columns import ARMS, VALUE_LABELS, YES_NO, parse_numbers, plain

_NO_ANSWER = (
    r"refus|declin\w* to|^declined$|do(n.?t| not) know|missing|unknown|^skip|prefer not"
    r"|\bno(t|n)?.?(answer|respon|applic|asked|stated|reported)|^(dk|n/?a)\b"
)
_CONTROL = (
    r"control|comparison|placebo|untreated|usual|standard"
    r"|\b(no|not|non|without)\b.*(treat|intervention)|nontreat"
)
_TREATED = r"treat|intervention|experimental"


def value_labels(values: "pd.Series[Any]") -> dict[int, str]:
    """The labels of the codes that occur in a column from a Stata file."""
    return dict(values.attrs.get(VALUE_LABELS, {}).get(values.name, []))


def codes_behind(values: "pd.Series[Any]") -> "pd.Series[Any] | None":
    """The codes of a column that holds its labels, unless it was changed after reading."""
    codes = {label: code for code, label in value_labels(values).items()}
    if not codes or not isinstance(values.dtype, pd.CategoricalDtype):
        return None
    if set(values.cat.categories) - set(codes):
        return None
    return values.astype(object).map(codes)


def _words(label: str) -> str:
    """Stata's numlabel puts the code before each label, as in "1. Yes"."""
    return re.sub(r"^[(\[]?-?[0-9]+[.):\]= -]+(?=[^\W\d])", "", plain(label))


def _arm(label: str) -> int | None:
    if re.search(_CONTROL, _words(label)):
        return 0
    return 1 if re.search(_TREATED, _words(label)) else None


def _answer(label: str) -> int | None:
    word = re.match(r"(yes|no|true|false)(?:$|\s*[,:(-] ?)", _words(label))
    return YES_NO[word[1]] if word else None


def is_no_answer(label: str) -> bool:
    return re.search(_NO_ANSWER, _words(label)) is not None


def _meanings(labels: dict[int, str], is_treatment: bool) -> dict[int, float] | None:
    """The number that each label stands for, if all of them say so."""
    for read in (_answer, _arm) if is_treatment else (_answer,):
        found = {code: n for code, label in labels.items() if (n := read(label)) is not None}
        if len(found) == len(labels) and set(found.values()) == {0, 1}:
            return dict(found)
    numbers, text = parse_numbers(pd.Series(list(labels.values())))
    # Codes of 0 and 1 were chosen for what they mean, where others only count the labels.
    encoded = set(numbers) == {0, 1} or not (is_treatment or set(labels) == {0, 1})
    return None if text.any() or not encoded else dict(zip(labels, numbers.tolist(), strict=True))


def _listed(labels: dict[int, str]) -> str:
    return ", ".join(f"{code} is {label!r}" for code, label in list(labels.items())[:10])


def unlabelled(
    values: "pd.Series[Any]", treated_label: object = None, *, is_treatment: bool = False
) -> tuple["pd.Series[Any]", list[str]]:
    """A Stata column as what its labels say, or else as its codes, with notes."""
    labels = value_labels(values)
    if not labels:
        return values, []
    if isinstance(values.dtype, pd.CategoricalDtype):
        words = {plain(label) for label in values.cat.categories}
        plain_enough = words <= (YES_NO | ARMS).keys() and treated_label is None
        codes = codes_behind(values)
        if plain_enough or plain(treated_label) in words or codes is None:
            return values, []
        values = codes
    if treated_label is None and values.dropna().isin(list(labels)).all():
        meanings = _meanings(labels, is_treatment)
        if meanings and any(code != number for code, number in meanings.items()):
            note = f"Used the labels of {values.name!r}, and not its codes: {_listed(labels)}."
            return values.map(meanings), [note]
    note = f"Used the codes of {values.name!r}, in which {_listed(labels)}."
    if is_treatment:
        doubt = _doubt_of_arms(labels) if treated_label is None else ""
    else:
        doubt = _doubt_of_numbers(values, labels)
    return values, [warning("labels", f"{note} {doubt}") if doubt else note]


def _doubt_of_arms(labels: dict[int, str]) -> str:
    arms = {code: _arm(label) for code, label in labels.items()}
    # "Treatment A" beside "Treatment B" says nothing against the codes.
    contrary = arms.get(0) != arms.get(1) and (arms.get(0) == 1 or arms.get(1) == 0)
    if not contrary and len(set(labels.values())) == len(labels):
        return ""
    return (
        "So 1 counts as treated, but the labels do not confirm it. Say which is treated, with "
        "--treated-label on the command line or treated_label= in Python."
    )


def _doubt_of_numbers(values: "pd.Series[Any]", labels: dict[int, str]) -> str:
    numbers, text = parse_numbers(pd.Series(list(labels.values())))
    if text.mean() < 0.5 and (numbers != list(labels))[~text].any():
        return "Its labels are other numbers. If those are meant, decode and destring it."
    others = values[~values.isin(list(labels))].dropna()
    # Surveys mark a gap with a negative code, in any language, where answers cannot be negative.
    never_negative = others.nunique() > 10 and bool((parse_numbers(others)[0] >= 0).all())
    gaps = {
        code: label
        for code, label in labels.items()
        if is_no_answer(label) or (code < 0 and never_negative)
    }
    # In a column of 0 and 1, "refused" is the thing that is counted.
    if gaps and not values.dropna().isin([0, 1]).all():
        return (
            f"The code for {some(gaps.values())} counts as a number. If it means that there is "
            "no value, make it missing, as with Stata's mvdecode."
        )
    if len(set(labels.values())) < len(labels):
        return "Codes with one label count as different numbers. If they mean one thing, recode."
    if any(_answer(label) == 0 and code > 1 for code, label in labels.items()):
        return "The label 'no' counts as a number above 1. If it should count as 0, recode it."
    return ""


# Warnings of categories that may not be what they seem.


_SIGN = r"(?:[A-Z]{0,2}[$€£¥₹%]|USD|EUR|GBP|Rs\.?|kg|km|cm|years?)"
_AMOUNT = rf"[-(]?(?:{_SIGN}\s?-?[0-9][0-9.,\s]*|[0-9][0-9.,\s]*{_SIGN})\)?"
# Up to this many numbers, such as years or doses, are likely meant as categories.
_FEW = 10


def split_categories(values: "pd.Series[Any]", labels: pd.Index) -> list[str]:
    """A warning if some of a column's distinct `labels` look like one category."""
    named = pd.Index(list(value_labels(values).values()))
    if named.has_duplicates:
        return [
            warning(
                "labels",
                f"Several codes of {values.name!r} have one label "
                f"({some(named[named.duplicated()].unique())}), and were kept apart. If they mean "
                "one thing, give them one code.",
            )
        ]
    if labels.dtype.kind != "O":
        return []
    alike = labels[pd.Index([plain(label) for label in labels]).duplicated(keep=False)]
    if not len(alike):
        return []
    return [
        warning(
            "labels",
            f"The values {some(sorted(alike, key=plain), 6)} of {values.name!r} differ only "
            "in letter case or spaces, and were kept apart. If they mean one thing, spell "
            "them alike.",
        )
    ]


def group_warnings(values: "pd.Series[Any]", labels: pd.Index) -> list[str]:
    """Warnings of a column of groups. Those who gave no answer are a category, but no group."""
    notes = split_categories(values, labels)
    if gaps := [label for label in value_labels(values).values() if is_no_answer(label)]:
        notes.append(
            warning(
                "labels",
                f"The units with {some(gaps)} in {values.name!r} were taken as a group. If "
                "they are not one, give them their own codes.",
            )
        )
    return notes


def numbers_as_categories(values: "pd.Series[Any]", labels: pd.Index) -> list[str]:
    """A warning if a column's distinct `labels` look like amounts."""
    text = pd.Series(labels.astype(str))
    if value_labels(values):
        amounts = len(labels) > _FEW and not parse_numbers(text)[1].any()
    else:
        declared = isinstance(values.dtype, pd.CategoricalDtype)
        amounts = not declared and len(labels) > 2 and text.str.fullmatch(_AMOUNT).mean() > 0.5
    if not amounts:
        return []
    return [
        warning(
            "labels",
            f"The covariate {values.name!r} has text or labels such as {some(labels, 3)}, "
            "so each value is a category. If it is an amount, store it as plain numbers.",
        )
    ]
