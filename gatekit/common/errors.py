"""The error for bad input, and the checks and phrases that its messages share."""

import difflib
import inspect
import numbers
import warnings
from collections.abc import Collection, Iterable
from itertools import islice
from pathlib import Path

import numpy as np

from gatekit.common.notes import WARNING as WARNING
from gatekit.common.types import Seed


class InputError(ValueError):
    """Input that gatekit cannot analyse.

    It is a kind of ``ValueError``. The message names the cause.

    Examples
    --------
    >>> gk.Bernoulli(50)
    Traceback (most recent call last):
        ...
    gatekit.common.errors.InputError: p must be a number strictly between 0 and 1; got 50.
    """


class UndefinedError(InputError):
    """The estimator has no value under this assignment, though it may under another."""


class OwnTreatmentWarning(UserWarning):
    """A feature depends on the unit's own treatment."""


def warn(message: str, category: type[Warning] = UserWarning) -> str:
    """Issue a warning at the caller's own line, and return it as a note for the result."""
    package, level, frame = str(Path(__file__).parents[1]), 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
    return WARNING + message


def some(values: Iterable[object], most: int = 5) -> str:
    """List the first few values, so that a message stays short on a large table."""
    first = [v.item() if isinstance(v, np.generic) else v for v in islice(values, most + 1)]
    shown = [repr(v[:60]) if isinstance(v, str) else str(v) for v in first[:most]]
    return ", ".join(shown) + (", ..." if len(first) > most else "")


def counted(n: int | np.integer, singular: str, plural: str | None = None) -> str:
    """Write '1 unit' or '2,000 units'."""
    return f"{n:,} {singular if n == 1 else plural or singular + 's'}"


def nearest(name: object, choices: Iterable[object]) -> str:
    """Suggest the closest name, or else list the choices."""
    known = {str(choice).casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).casefold(), known, n=1)
    if close:
        return f"Did you mean {known[close[0]]!r}?"
    return f"The choices are {some(known.values(), 20)}."


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse an option that is not one of its choices."""
    if not any(value is choice or value == choice for choice in choices):
        raise InputError(f"{name} must be one of {some(choices, 20)}; got {value!r}.")


def check_share(name: str, value: object) -> None:
    """Refuse anything but a number strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number strictly between 0 and 1; got {value!r}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")


def generator(rng: Seed) -> np.random.Generator:
    """Turn the `rng` option into a generator."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"rng must be a non-negative whole number or a NumPy Generator; got {rng!r}."
        ) from error
