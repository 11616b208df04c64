"""Programs stay small, since the time of a first call follows their size.

The counts are of the lowered program with its calls inlined, as the compiler sees it.
"""

import functools
import re

import jax
import pytest

from benchmarks.first_call import cases, with_gradient

# The most operations and loops: for the solve, and with its gradient.
LIMITS = {
    "crqopt, 8 by 8": ((2200, 12), (3100, 17)),
    "crqopt, grid": ((2700, 20), (3700, 25)),
    "crqopt, B": ((3300, 19), (4500, 25)),
    "crqopt, preconditioner": ((2600, 17), (3600, 22)),
    "trust_region": ((2300, 14), (3200, 19)),
    "eigsh": ((1800, 9), (2800, 13)),
    "eigsh, B": ((2000, 8), (3100, 12)),
    "eigsh, sigma": ((2800, 16), (3800, 20)),
    "grqi": ((1200, 5), (2600, 15)),
    "segment": ((4300, 115), (7300, 199)),
}
# These hold a factorisation, as their first method or their second.
FACTORISING = {
    "crqopt, grid": ((6000, 69), (8100, 87)),
    "crqopt, B": ((7600, 72), (10200, 92)),
    "eigsh": ((4800, 64), (7100, 88)),
    "eigsh, B": ((3500, 56), (5000, 76)),
    "eigsh, sigma": ((3500, 57), (4800, 77)),
}


def count(program):
    bodies = dict(re.findall(r"func\.func \w+ @([^(]+)\((.*?)^  \}", program, re.S | re.M))

    @functools.cache
    def within(name, pattern):
        calls = re.findall(r"(?<!custom_)call @([^(]+)\(", bodies[name])
        return len(re.findall(pattern, bodies[name])) + sum(within(x, pattern) for x in calls)

    operation = r'= "?stablehlo\.(?!constant|broadcast|convert|reshape)'
    return within("main", operation), within("main", r"stablehlo\.while")


def test_calls_are_counted_at_each_place():
    loop = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 9, lambda x: x + x, x))
    assert count(jax.jit(lambda x: loop(loop(x))).lower(1.0).as_text()) == (6, 2)


@pytest.mark.parametrize(
    ("name", "iterate"), [*((name, True) for name in LIMITS), *((x, False) for x in FACTORISING)]
)
def test_a_program_and_its_gradient_are_no_larger_than_this(name, iterate):
    case, both = cases(iterate)[name], (LIMITS if iterate else FACTORISING)[name]
    for function, limits in zip((jax.jit(case), with_gradient(case)), both, strict=True):
        operations, loops = count(function.lower(1.0).as_text())
        assert operations <= limits[0]
        assert loops <= limits[1]
