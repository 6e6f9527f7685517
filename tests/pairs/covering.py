"""A seeded covering design: few cases, among which every two options that can meet do meet."""

import itertools
import random
from types import SimpleNamespace

import pytest

_CANDIDATES = 3


def covering(factors, is_allowed, quick, apart=(), seed=0):
    """Cases for `parametrize`: the `quick` ones, then slow ones for the pairs that are left.

    Args:
        factors: The levels of each option, with its default first.
        is_allowed: Takes a case. Putting an option back to its default must keep a case allowed,
            unless one other change makes up for it.
        quick: For each case of the default tests, its options that are not at their default.
        apart: Pairs of options that need not meet at all their levels.
    """
    rng, default = random.Random(seed), {name: levels[0] for name, levels in factors.items()}
    options = [(name, level) for name, levels in factors.items() for level in levels]

    def allowed(case):
        return is_allowed(SimpleNamespace(**case))

    def pairs(case):
        return set(itertools.combinations(case.items(), 2))

    def simplest(pair):
        cases = (default | dict([*more, *pair]) for more in [(), *zip(options)])
        return next(filter(allowed, cases), None)

    def improved(case, pair):
        for name, level in rng.sample(options, len(options)):
            other = case | {name: level} | dict(pair)
            if allowed(other) and len(pairs(other) & left) > len(pairs(case) & left):
                case = other
        return case

    wanted = [p for p in itertools.combinations(options, 2) if p[0][0] != p[1][0] and simplest(p)]
    wanted = [p for p in wanted if (p[0][0], p[1][0]) not in apart]
    cases = [default | case for case in quick]
    assert all(map(allowed, cases))
    left = set(wanted).difference(*map(pairs, cases))
    # The pairs of the options with the most levels set the number of cases, so they go first.
    for pair in sorted(wanted, key=lambda p: -len(factors[p[0][0]]) * len(factors[p[1][0]])):
        if pair in left:
            tries = [improved(simplest(pair), pair) for _ in range(_CANDIDATES)]
            cases.append(max(tries, key=lambda case: len(pairs(case) & left)))
            left -= pairs(cases[-1])
    return [
        pytest.param(
            SimpleNamespace(**case),
            id="-".join(k if v is True else str(v) for k, v in case.items() if v != default[k]),
            marks=[pytest.mark.slow] * (number >= len(quick)),
        )
        for number, case in enumerate(cases)
    ]
