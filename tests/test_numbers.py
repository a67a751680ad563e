"""Numbers and levels as text."""

import pytest

from fate._numbers import decimals_for, level_text


@pytest.mark.parametrize(
    ("size", "digits", "rounded"),
    [(3456, 2, 3500), (3.456, 3, 3.46), (0.03456, 1, 0.03), (10.04, 3, 10.0), (9.994, 3, 9.99)],
)
def test_rounding_to_the_decimals_keeps_that_many_digits(size, digits, rounded):
    assert round(size, decimals_for(size, digits)) == rounded


def test_a_level_has_no_needless_decimals_and_only_text_is_quoted():
    levels = [2.0, 0.25, 3, True, "low"]
    assert [level_text(level) for level in levels] == ["2", "0.25", "3", "True", "low"]
    assert [level_text(level, quote=True) for level in levels] == [
        "2",
        "0.25",
        "3",
        "True",
        "'low'",
    ]
