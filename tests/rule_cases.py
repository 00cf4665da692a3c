"""A function for every entry of the graph's rule tables, and the comparison of each with plain JAX."""

import functools
import itertools
import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special as sp
from jax.scipy import stats as st

import jaxhaz as jh
from jaxhaz._compiler.derivatives import slope
from jaxhaz._compiler.library import LIBRARY, PRIMITIVES
from jaxhaz._compiler.nodes import constant, leaf
from jaxhaz._compiler.programs import program
from jaxhaz._compiler.tracing import trace
from jaxhaz.distributions.curves import TIME
from jaxhaz.distributions.family import key_of, parameter

# Ranges of an argument. Each has one sign, and none holds a kink of the functions that it is used for.
P, N, U, V, BIG, LOW = (0.6, 0.9), (-0.9, -0.6), (0.15, 0.45), (-0.45, -0.15), (2.2, 2.8), (-2.8, -2.2)
EITHER, PAIRS = [[P], [N]], [[P, BIG], [BIG, P], [N, U], [U, N], [V, LOW]]
WEIGHTS = np.array([0.3, 1.1, -0.7, 1.9, 0.2, -1.3])


class Case(NamedTuple):
    function: Any
    ranges: list
    read: bool = True  # Whether all of it must become graph, with no step left to JAX.
    exact: Any = None  # The oracle, where JAX's own function is only an approximation.


def table(x, y):
    return jnp.array([[x, y, x * y], [x + 2 * y, 0.5, y * y]])


def arranged(change):
    """The entries of a table, moved about and then weighted by their places."""
    return Case(lambda x, y: (flat := change(table(x, y)).ravel()) @ np.resize(WEIGHTS, len(flat)), [[P, BIG]])


def decided(test):
    return Case(lambda x, y: jnp.where(test(x, y), x * x * y, x + 3 * y * y), PAIRS)


def tied(test):
    """Both sides of the test are equal, or not, whatever the arguments."""
    return Case(lambda x, y: jnp.where(test(jnp.floor(x), jnp.floor(y)), x * x * y, x + 3 * y * y), [*PAIRS, [P, U]])


def whole(operation):
    return Case(
        lambda x, y: x * y * operation(jnp.floor(x + 4).astype(int), jnp.floor(y + 3).astype(int)), [[BIG, P]], False
    )


# Named for the entries that they are about.
CASES = {
    **{
        name: Case(getattr(lax, name), EITHER)
        for name in "exp exp2 expm1 log1p cbrt square abs sin cos tan sinh cosh tanh asin acos atan asinh atanh erf erfc erf_inv logistic".split()  # noqa: SIM905
    },
    **{name: Case(getattr(lax, name), [[P], [BIG]]) for name in ("log", "sqrt", "rsqrt")},
    **{
        name: Case(lambda x, name=name: x * x * (getattr(lax, name)(x) + 0.3), [[BIG], [LOW]])
        for name in ("sign", "floor", "ceil")
    },
    **{name: Case(getattr(lax, name), PAIRS) for name in ("add", "sub", "mul", "div", "max", "min", "atan2")},
    **{name: tied(getattr(lax, name)) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    **{
        name: decided(lambda x, y, name=name: getattr(lax, f"bitwise_{name}")(x > 0, y > 0))
        for name in ("and", "or", "xor")
    },
    **{name: Case(getattr(lax, name), [[P], [BIG], [V]]) for name in ("lgamma", "digamma")},
    **{name: Case(getattr(lax, name), [[P, BIG], [BIG, P]]) for name in ("igamma", "igammac")},
    "neg": Case(lambda x: lax.exp(lax.neg(x)), EITHER),
    "not": decided(lambda x, y: ~(x > y)),
    "is_finite": decided(lambda x, y: jnp.isfinite(jnp.log(x))),
    "where": decided(lambda x, y: x < y),
    "number": Case(lambda x, y: x * y * (1 + (x < y).astype(float)), PAIRS),
    "acosh": Case(lax.acosh, [[BIG]]),
    "rem": Case(lax.rem, [[(2.3, 2.4), (0.85, 0.9)], [(-2.4, -2.3), (0.85, 0.9)]]),
    "pow": Case(lax.pow, [[P, BIG], [BIG, N]]),
    "whole powers": Case(lambda x: x**3 + x**-2 + x**5.0, EITHER),
    "stop_gradient": Case(lambda x: x * x * lax.stop_gradient(x), EITHER),
    "polygamma": Case(lambda x: sp.polygamma(2, x), [[P]]),
    "regularized_incomplete_beta": Case(sp.betainc, [[BIG, P, U], [P, BIG, P]]),
    "betaln": Case(
        sp.betaln, [[P, BIG], [(11, 12), BIG]], exact=lambda a, b: sp.gammaln(a) + sp.gammaln(b) - sp.gammaln(a + b)
    ),
    "exp1": Case(sp.exp1, [[P], [BIG]]),
    "expn": Case(lambda x: sp.expn(2, x) + sp.expn(4, x), [[P], [BIG]]),
    "sine_integral": Case(lambda x: sp.sici(x)[0], [[P], [LOW]]),
    "cosine_integral": Case(lambda x: sp.sici(x)[1], [[BIG]]),
    "copy": Case(lambda x: jnp.array(x, copy=True), EITHER),
    "add_any": Case(lambda x, y: jax.grad(lambda u: u * x + u * y)(1.0), PAIRS),
    "one_minus_square": Case(lambda x: 1 - x * x, EITHER),
    "log2": Case(jnp.log2, [[P], [BIG]]),
    "clamp": Case(lax.clamp, [[N, U, P], [U, N, P], [N, BIG, P]]),
    "logaddexp": Case(jnp.logaddexp, PAIRS),
    "relu": Case(jax.nn.relu, EITHER),
    "logit": Case(sp.logit, [[U], [P]]),
    "xlogy": Case(sp.xlogy, [[P, BIG], [N, U]]),
    "xlog1py": Case(sp.xlog1py, [[P, BIG], [N, V]]),
    "log_ndtr": Case(sp.log_ndtr, [[P], [LOW]]),
    "ndtr": Case(sp.ndtr, [[U], [LOW], [BIG]]),
    "gammasgn": Case(sp.gammasgn, [[P], [V], [(-1.8, -1.2)]]),
    "gamma_real": Case(sp.gamma, [[BIG], [V]]),
    "exp_neg_sq": Case(lambda x: jax.grad(lax.erf)(x) * np.sqrt(np.pi) / 2, EITHER),
    "sinc": Case(jnp.sinc, EITHER),
    "softplus and friends": Case(lambda x: jax.nn.softplus(x) * jax.nn.log_sigmoid(x) + jax.nn.sigmoid(x), EITHER),
    "scipy's stats": Case(lambda y, x: st.beta.sf(x, 2, y) + st.gamma.logpdf(x, y) + st.norm.logsf(x, y), [[BIG, U]]),
    "cond": Case(lambda x, y: lax.cond(x < y, jnp.sin, jnp.exp, x * y), PAIRS),
    "switch": Case(
        lambda x, y: lax.switch(jnp.floor(y).astype(int), [jnp.sin, jnp.exp, jnp.cos], x * y), [[P, BIG], [N, P]]
    ),
    "truncation": Case(lambda x: x * x * x.astype(int), [[BIG], [LOW]]),
    "a long sum": Case(lambda x, y: jnp.sum(jnp.exp(x * np.linspace(0, 1, 12)) * y), [[P, N]]),
    "dot_general": arranged(lambda m: m @ m.T),
    "reshape": arranged(lambda m: lax.reshape(m, (3, 2), (1, 0))),
    "squeeze": arranged(lambda m: jnp.squeeze(m[None])),
    "transpose": arranged(jnp.transpose),
    "rev": arranged(lambda m: jnp.flip(m, 1)),
    "concatenate": arranged(lambda m: jnp.concatenate([m, m[:, :1]], 1)),
    "stack": arranged(lambda m: jnp.stack(jnp.unstack(m), 1)),
    "slice": arranged(lambda m: lax.slice(m, (0, 0), (2, 3), (1, 2))),
    "broadcast_in_dim": arranged(lambda m: m[:, :1] * m[0] + jnp.broadcast_to(m[1], (2, 3))),
    "cumsum": arranged(lambda m: lax.cumsum(m, 1, reverse=True)),
    "cumprod": arranged(lambda m: jnp.cumprod(m, 0)),
    "pad": arranged(lambda m: jnp.pad(m, ((0, 1), (1, 0)), constant_values=0.5)),
    "split": arranged(lambda m: jnp.concatenate(jnp.split(m, [1], 1)[::-1], 1)),
    "gather": arranged(lambda m: m[:, np.array([2, 0, 2])]),
    "dynamic_slice": Case(
        lambda x, y: table(x, y)[0][jnp.floor(y).astype(int)] * lax.dynamic_slice(table(x, y), (1, 1), (1, 2)).sum(),
        [[P, BIG], [N, P]],
    ),
    "dynamic_update_slice": arranged(lambda m: lax.dynamic_update_slice(m, m[1:, :2], (0, 1))),
    "scatter": arranged(lambda m: m.at[0, np.array([2, 0])].set(m[1, :2])),
    "iota": arranged(lambda m: m * lax.broadcasted_iota(float, (2, 3), 1)),
    **{
        f"reduce_{name}": arranged(lambda m, name=name: getattr(jnp, name)(m, 1))
        for name in ("sum", "prod", "max", "min")
    },
    "reduce_and": arranged(lambda m: jnp.where(jnp.all(m > 0.55, 1), m[:, 0], m[:, 2])),
    "reduce_or": arranged(lambda m: jnp.where(jnp.any(m > 4.5, 1), m[:, 0], m[:, 2])),
    **{
        f"whole numbers' {f.__name__}": whole(f)
        for f in (jnp.bitwise_and, jnp.bitwise_or, jnp.bitwise_xor, jnp.floor_divide)
    },
    "two vmaps": Case(
        lambda x, y: WEIGHTS[:3] @ jax.vmap(lambda k: jnp.logaddexp(k * y, WEIGHTS[3:] * x))(WEIGHTS[:3]) @ WEIGHTS[3:],
        [[P, BIG]],
        False,
    ),
}
# A rule that only some releases of JAX reach is also called directly, and compared with the case of this name.
ALIASES = {"_betaln": "betaln", "sici": "sine_integral", "_expn": "expn"}
TRANSFORMS = {
    "plain": lambda f: f,
    "jit": jax.jit,
    "grad": lambda f: lambda *args: jax.grad(lambda x: f(*args[:-1], x) * 1.0)(args[-1]),
    "vmap": lambda f: lambda x, *rest: jax.vmap(lambda x: f(x, *rest))(x * np.array([1.0, 0.99])) @ WEIGHTS[:2],
}
# Ways for time to give an argument the value x at t = 1: with a known sign, with none, and as a power that can underflow.
CLOCKS = (lambda x, t: x * t, lambda x, t: x + jnp.log(t), lambda x, t: x * jnp.exp(t - 1))


def points_of(name, seed=0):
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    return [tuple(round(rng.uniform(*ends), 4) for ends in ranges) for ranges in CASES[name].ranges]


def typed(function, point, roles, clock):
    """The function of time and parameters in which each argument has its role, and the parameters' values."""
    params = {"z": 0.25} | {
        f"p{i}": x for i, (x, role) in enumerate(zip(point, roles, strict=True)) if role == "parameter"
    }

    def formula(t, **given):
        args = [
            clock(x, t) if role == "time" else given.get(f"p{i}", x)
            for i, (x, role) in enumerate(zip(point, roles, strict=True))
        ]
        return function(*(jnp.asarray(x, float) for x in args)) + given["z"]

    return formula, params


def domains_of(params):
    return {name: jh.positive if x > 0 else jh.real for name, x in params.items()}


@functools.cache
def by_jax(name, transform, point, roles, clock):
    """The value and two derivatives along a line on which every input moves: JAX's own, or differences of its values."""
    function = (transform != "grad" and CASES[name].exact) or CASES[name].function
    formula, params = typed(TRANSFORMS[transform](function), point, roles, clock)

    def along(u):
        return formula(1 + u, **{key: x + u * (i + 2) / 8 for i, (key, x) in enumerate(params.items())})

    with jax.enable_x64(True):
        try:
            if name in ("exp1", "expn"):  # JAX 0.10 leaks a tracer into its caches if asked for these twice.
                raise NotImplementedError
            (value, first), (_, second) = jax.jvp(lambda u: jax.jvp(along, (u,), (1.0,)), (0.0,), (1.0,))
        except (NotImplementedError, ValueError, TypeError):
            values = np.array([along(u) for u in 2e-3 * np.arange(-2, 3)])
            return values[2], values @ [1, -8, 0, 8, -1] / 24e-3, values @ [-1, 16, -30, 16, -1] / 48e-6
    return float(value), float(first), float(second)


def by_graph(name, transform, point, roles, clock):
    """As `by_jax`, then the value again: under JAX, before it is stabilised, and that under JAX. Also whether all was read."""
    formula, params = typed(TRANSFORMS[transform](CASES[name].function), point, roles, clock)
    leaves = [parameter(*each) for each in domains_of(params).items()]
    nodes = [jh.log_hazard(**domains_of(params))(formula).trace().curves.log_hazard]
    for _ in range(2):
        nodes.append(
            sum((slope(nodes[-1], each, (i + 2) / 8) for i, each in enumerate(leaves)), slope(nodes[-1], TIME))
        )
    (raw,) = trace(lambda t, *values: [formula(t, **dict(zip(params, values, strict=True)))], [TIME, *leaves])
    inputs = {"t": np.float64(1.0), **{key_of(key): np.float64(x) for key, x in params.items()}}
    with np.errstate(all="ignore"), jax.enable_x64(True):
        values = [*program(*nodes, raw)(inputs, np), *program(nodes[0], raw)(inputs, jnp)]
    # JAX 0.12 differentiates these two through functions with rules of their own.
    steps = program(*nodes[: 1 if name in ("erf_inv", "atan2") else 3], raw)._steps
    return np.array(values, float), "call" not in {step[1].op for step in steps}


def settings(name, seed=0):
    """Each point with each argument in turn a constant, a parameter and time."""
    rng = np.random.default_rng(seed)
    for point in points_of(name, seed):
        for roles in itertools.product(("parameter", "time", "constant"), repeat=len(point)):
            if not CASES[name].read and len(set(roles)) > 1:  # JAX compiles each of these.
                continue
            for clock in CLOCKS if roles.count("time") == len(point) else [CLOCKS[rng.integers(3)]]:
                yield point, roles, clock


def differences(name, transform="plain", seed=0):
    """Each way in which the graph departs from JAX."""
    every = list(settings(name, seed))
    # Under a transformation each choice of roles is tried once, at the last point.
    for setting in every if transform == "plain" else {each[1]: each for each in every}.values():
        right, (found, read) = np.array(by_jax(name, transform, *setting)), by_graph(name, transform, *setting)
        # JAX's `betaln` is good to about 1e-7, and the differences to less than the values.
        if not np.allclose(
            found, right[[0, 1, 2, 0, 0, 0]], 2e-6 if "beta" in name else 1e-7, 1e-7 if name == "betaln" else 1e-9
        ):
            yield f"{name} under {transform} at {setting[:2]} gives {found}, and JAX {right}"
        if CASES[name].read and transform in ("plain", "jit") and not read:
            yield f"{name} under {transform} was left to JAX"
    yield from called_directly(name, seed) if transform == "plain" else ()


def called_directly(name, seed):
    rules = [
        PRIMITIVES.get(name),
        *(each[0] for key, each in LIBRARY.items() if ALIASES.get(key, key) == name),
    ]
    if name == "expn":
        rules = [lambda x, rule=rule: rule(constant(2), x) + rule(constant(4), x) for rule in rules if rule]
    for rule, point in itertools.product(filter(None, rules), points_of(name, seed)):
        with jax.enable_x64(True):
            right = float(CASES[name].function(*map(jnp.asarray, point)))
        found = program(rule(*(leaf(str(i)) for i in range(len(point)))))(
            dict(zip("012", map(np.float64, point), strict=False)), np
        )
        if not np.isclose(found[0], right, 2e-6, 1e-9):
            yield f"the rule for {name} at {point} gives {found[0]}, and JAX {right}"
