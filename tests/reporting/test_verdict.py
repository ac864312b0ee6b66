from itertools import combinations, product
from math import inf

import pytest

from gatekit.reporting.wording import verdict


@pytest.mark.parametrize(
    ("estimate", "usual", "cautious", "words"),
    [
        (2, (1, 3), (0.5, 4), "supports an increase"),
        (2, None, (0.5, 4), "supports an increase"),
        (2, (1, inf), (0.5, 4), "supports an increase"),
        (-2, (-3, -1), (-4, -0.5), "supports a decrease"),
        (2, (1, 3), (0, 4), "the evidence for an increase depends on the model"),
        (-2, (-3, -1), (-4, 1), "the evidence for a decrease depends on the model"),
        (1, (-1, 3), (-2, 4), "either way"),
        (1, None, (-2, 4), "either way"),
        (1, (-inf, inf), (0.5, 4), "signs of an increase"),
        (2, (1, 3), (-4, -1), "disagree"),
        (-1, (-3, 1), (1, 4), "disagree"),
        (-1, None, (1, 4), "disagree"),
        (2, (1, 3), None, "No verdict"),
    ],
)
def test_each_case(estimate, usual, cautious, words):
    assert words in verdict(estimate, usual, cautious).headline


def test_a_verdict_never_says_more_than_either_interval():
    intervals = list(combinations([-inf, -2, -1, 0, 1, 2, inf], 2))
    for estimate, usual, cautious in product([-1.5, 0, 1.5], intervals, intervals):
        said = verdict(estimate, usual, cautious)
        assert said.next_step
        if said.headline.startswith("The evidence"):
            sign = 1 if "increase" in said.headline else -1
            assert all(sign * end > 0 for end in (*usual, *cautious))


def test_doubts_and_an_estimate_outside_the_cautious_interval_are_said():
    assert "reservations" in verdict(2, (1, 3), (1, 4), doubts=True).headline
    assert "outside" in verdict(2, (1, 3), (3, 5)).reason
    assert "outside" not in verdict(2, (1, 3), (1, 5)).reason
