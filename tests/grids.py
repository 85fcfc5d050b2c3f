"""Thinning grids of cases, so that they do not test one thing many times."""

import itertools

import pytest


def covering(cases, together=2, factors=tuple):
    """A few of the cases, in which all values of any ``together`` factors still meet."""
    cases = list(cases)
    meetings = [
        set(itertools.combinations(enumerate(map(repr, factors(case))), together)) for case in cases
    ]
    unmet, chosen = set().union(*meetings), set()
    while unmet:
        best = max(range(len(cases)), key=lambda i: len(meetings[i] & unmet))
        unmet -= meetings[best]
        chosen.add(best)
    return [cases[i] for i in sorted(chosen)]


def slow_unless(is_quick, cases):
    """Parameters for the cases, each as one argument."""
    return [pytest.param(case, marks=() if is_quick(case) else pytest.mark.slow) for case in cases]


def slow_after(n_quick, cases):
    """The same, with only the first few in the quick suite."""
    cases = list(cases)
    return [*cases[:n_quick], *slow_unless(lambda case: False, cases[n_quick:])]


def each_once_quickly(*factors):
    """Parameters for a whole grid. The quick suite has each value of each factor at least once."""
    places = list(itertools.product(*(range(len(values)) for values in factors)))
    quick = covering(places, together=1)
    return [
        pytest.param(
            *(values[i] for values, i in zip(factors, place, strict=True)),
            marks=() if place in quick else pytest.mark.slow,
        )
        for place in places
    ]
