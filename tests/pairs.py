"""Thinning a grid of cases: the quick suite keeps a few, and the slow one has the others."""

import itertools

import pytest


def covering(cases, factors=tuple):
    """The positions of a few cases among which every pair of two factors' values still occurs."""
    pairs = [set(itertools.combinations(enumerate(map(repr, factors(case))), 2)) for case in cases]
    uncovered, chosen = set().union(*pairs), set()
    while uncovered:
        best = max(range(len(cases)), key=lambda i: len(pairs[i] & uncovered))
        uncovered -= pairs[best]
        chosen.add(best)
    return chosen


def marked_slow_beyond_pairs(cases, factors=tuple):
    """Parameters for all the cases, each as one argument. All but a covering few are slow."""
    cases = list(cases)
    quick = covering(cases, factors)
    return [
        pytest.param(case, marks=() if i in quick else pytest.mark.slow)
        for i, case in enumerate(cases)
    ]


def marked_slow_beyond(n_quick, values):
    """Parameters for all the values, such as seeds. All but the first few are slow."""
    return [
        pytest.param(value, marks=() if i < n_quick else pytest.mark.slow)
        for i, value in enumerate(values)
    ]
