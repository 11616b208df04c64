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
    "crqopt, 8 by 8": ((2650, 12), (3550, 17)),
    "crqopt, grid": ((3450, 21), (4450, 26)),
    "crqopt, B": ((4300, 20), (5550, 26)),
    "crqopt, preconditioner": ((3400, 17), (4450, 22)),
    "trust_region": ((2800, 16), (3650, 21)),
    "eigsh": ((2000, 10), (2950, 14)),
    "eigsh, B": ((2150, 8), (3300, 12)),
    "eigsh, sigma": ((3000, 17), (3950, 21)),
    "grqi": ((1300, 5), (2750, 15)),
    "segment": ((4950, 117), (8100, 202)),
}
# These hold a factorisation, as their first method or their second.
FACTORISING = {
    "crqopt, grid": ((7550, 75), (8700, 85)),
    "crqopt, B": ((9300, 75), (10700, 85)),
    "eigsh": ((5200, 62), (6700, 74)),
    "eigsh, B": ((4200, 54), (5650, 62)),
    "eigsh, sigma": ((4100, 55), (5350, 63)),
}


def count(program):
    bodies = dict(re.findall(r"func\.func \w+ @([^(]+)\((.*?)^  \}", program, re.S | re.M))
    # The platform leaves these with one branch, which is inlined too.
    bodies |= {x: bodies[x].replace("stablehlo.case", "") for x in bodies if "by_platform" in x}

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
