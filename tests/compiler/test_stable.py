"""Random formulas, stabilised, against mpmath."""

import random

import mpmath as mp
import numpy as np
import pytest
from oracles.mpmath_formulas import formula, settled
from support import slow

import jaxhaz as jh
from jaxhaz._compiler.derivatives import slope
from jaxhaz._compiler.programs import program
from jaxhaz._compiler.stable import Stabiliser
from jaxhaz._compiler.tracing import trace
from jaxhaz.distributions.curves import TIME
from jaxhaz.distributions.family import key_of, parameter
from jaxhaz.models.expression import FUNCTIONS, SPECIAL

BASELINES = [
    "1-exp(-(t/s)^k)",
    "1-exp(-k*t/s)",
    "exp(-(s/t)^k)",
    "1-(1+t/s)^(-k)",
    "1/(1+(t/s)^(-k))",
    "(t/s)^k/(1+(t/s)^k)",
    "1-exp(1-(1+t/s)^k)",
    "Phi(k*log(t/s))",
]
# The ways in which papers make a new cdf from an old one, G, with a new parameter, P.
GENERATORS = [
    "G^P",
    "1-(1-G)^P",
    "G/(G+P*(1-G))",
    "1-P*(1-G)/(1-(1-P)*(1-G))",
    "(1-exp(-P*G))/(1-exp(-P))",
    "(exp(P*G)-1)/(exp(P)-1)",
    "1-exp(-(G/(1-G))^P)",
    "1-exp(-(-log(1-G))^P)",
    "G^P/(G^P+(1-G)^P)",
    "(1-(1-G)^2)^P",
    "log(1+P*G)/log(1+P)",
]
SHAPES = [
    *("X+X", "X-X", "X*X", "X/X", "1-X", "1+X", "X-1", "2*X", "-X", "X^2", "X^a", "X^(-b)", "a^X", "1/X"),
    *("exp(X)", "exp(-X)", "1-exp(-X)", "log(X)", "log(1+X)", "sqrt(X)", "tanh(X)", "erf(X)", "Phi(X)", "min(X,X)"),
]


def derivatives(node, leaves, values):
    """The value, and its first two derivatives along one direction in which every leaf grows in proportion."""
    nodes = [node]
    for _ in range(2):
        nodes.append(sum(slope(nodes[-1], leaf, leaf * (1 + i / 4)) for i, leaf in enumerate(leaves)))
    with np.errstate(all="ignore"):
        return np.array(program(*nodes)({name: np.float64(x) for name, x in values.items()}, np), float)


def exact_derivatives(text, params, t, outer=lambda x: x):
    def along(u):
        t_, *rest = (x * mp.exp(u * (1 + mp.mpf(i) / 4)) for i, x in enumerate((t, *params.values())))
        return outer(formula(text, dict(zip(params, rest, strict=True)))(t_))

    def combined(order):  # A derivative may be 0, which `settled` would not believe.
        value = settled(lambda: mp.diff(along, 0, order) + mp.pi * bool(order) * (abs(along(0)) + 1), most=1500)
        return value if value is None or not order else value - mp.pi * (abs(first) + 1)

    try:
        with mp.workdps(30):
            first = combined(0)
            found = [None] if first is None else [first, combined(1), combined(2)]
    except (TypeError, ValueError):  # A complex number has met a comparison.
        return None
    return None if None in found else np.array(found, float)


def agree(found, exact, tolerance):
    return np.abs(found - exact) <= tolerance * (np.abs(exact).max() + 1e-30)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(3), *map(slow, range(3, 12))])
def test_a_generated_cdf_keeps_its_digits_in_both_tails(seed):
    rng, lost = random.Random(seed), 0
    for _ in range(6):
        text = rng.choice(BASELINES)
        for name in "ab"[: rng.choice((1, 2))]:
            text = rng.choice(GENERATORS).replace("G", f"({text})").replace("Phi", "phi").replace("P", name)
            text = text.replace("phi", "Phi")
        model = jh.expression(text, form="cdf")
        leaves = [TIME, *(parameter(*each) for each in model.domains.items())]
        params = {name: rng.uniform(0.3, 2.5) for name in model.parameters}
        for t in (1e-40, 1e-6, 0.02, 0.8, 5.0, 40.0, 1e6):
            exact = (
                exact_derivatives(text, params, t, lambda F: mp.log(-mp.log(1 - F)))
                if is_near(text, params, t)
                else None
            )
            if exact is None:
                continue
            values = {"t": t, **{key_of(name): x for name, x in params.items()}}
            found = derivatives(model._now().curves.log_cumulative, leaves, values)
            assert agree(found, exact, 1e-9).all(), (text, params, t, found, exact)
            with np.errstate(all="ignore"):
                lost += not abs(np.log(-np.log(1 - as_typed(text, params, t))) - exact[0]) < 1e-6
    assert lost > 3


def is_near(text, params, t):
    """Whether mpmath can be expected to finish: a tower of exponentials can have more digits than there is memory."""
    return (
        t < 30
        or ("exp(-" not in text and "exp(1" not in text and "Phi" not in text)
        or (t < 100 and text.count("exp") < 2)
    )


def as_typed(text, params, t):
    import scipy.special

    names = {"exp": np.exp, "log": np.log, "Phi": scipy.special.ndtr, "t": np.float64(t), **params}
    return eval(text.replace("^", "**"), names)


def traced(text, leaves):
    functions = {name: function for name, (function, _) in (FUNCTIONS | SPECIAL).items()}
    return trace(lambda *x: [eval(text.replace("^", "**"), functions | dict(zip("tabc", x, strict=True)))], leaves)[0]


def random_text(rng, depth):
    if not depth or rng.random() < 0.1:
        return rng.choice(["t", "t", "a", "b", "c", "(t/a)", "(b*t)"])
    first, *rest = rng.choice(SHAPES).split("X")
    return f"({first}{''.join(random_text(rng, depth - 1) + piece for piece in rest)})"


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(3), *map(slow, range(3, 12))])
def test_any_formula_is_right_wherever_it_was_right_as_typed(seed):
    rng, compared = random.Random(seed), 0
    domains = {"a": jh.positive, "b": jh.real, "c": jh.unit}
    leaves = [TIME, *(parameter(*each) for each in domains.items())]
    for _ in range(25):
        text = random_text(rng, 4)
        typed = traced(text, leaves)
        stable = Stabiliser("t", {key_of(name): (d.low, d.high) for name, d in domains.items()}).value(typed)
        for t in (0.05, 1.0, 4.0):
            params = {"a": rng.uniform(0.3, 3), "b": rng.uniform(-2, 2), "c": rng.random()}
            values = {"t": t, **{key_of(name): x for name, x in params.items()}}
            plain = derivatives(typed, leaves, values)
            exact = (
                exact_derivatives(text, params, t) if np.all(np.abs(plain) < 1e30) and abs(plain[0]) > 1e-8 else None
            )
            if exact is not None and agree(plain, exact, 1e-12).all():
                found, compared = derivatives(stable, leaves, values), compared + 1
                assert agree(found, exact, 1e-9).all(), (text, params, t, found, exact)
    assert compared > 20
