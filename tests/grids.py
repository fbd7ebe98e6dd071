"""Parametrizes a test over every combination of some values, of which `make test` runs a part that has each value."""

import itertools

import pytest


def grid(**values_by_name):
    """Like one `parametrize` for each argument, but marks most combinations as slow.

    The quick ones are every combination of all arguments but the last, whose values take turns. So with three
    arguments, the last of which has the fewest values, any two values still meet in the quick suite.
    """
    *leading, last = (list(enumerate(values)) for values in values_by_name.values())
    cases = []
    quick_turns = set()
    for combination in itertools.product(*leading, last):
        positions, values = zip(*combination, strict=True)
        turn = sum(positions[:-1]) % len(last)
        quick_turns.add(turn)
        marks = [] if positions[-1] == turn else [pytest.mark.slow]
        cases.append(pytest.param(*values, marks=marks))
    assert len(quick_turns) == len(last), "the last argument has too many values for each to get a turn"
    return pytest.mark.parametrize(list(values_by_name), cases, ids=str)


def slow(values):
    """Marks these values of one argument as slow."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]
