"""The judge of typed formulas: mpmath, with as many digits as the formula needs."""

from collections import Counter

import mpmath as mp

FUNCTIONS = {
    **{
        name: getattr(mp, name)
        for name in ("exp", "log", "sqrt", "erf", "erfc", "gamma", "beta", "atan", "tanh", "sin")
    },
    "pi": mp.pi,
    "log1p": mp.log1p,
    "Phi": mp.ncdf,
    "phi": mp.npdf,
    "exp1": mp.e1,
    "min": min,
    "gammainc": lambda a, x: mp.gammainc(a, 0, x, regularized=True) if x < a else 1 - _upper_gamma(a, x),
    "gammaincc": lambda a, x: _upper_gamma(a, x),
    "betainc": lambda a, b, x: _lower_beta(a, b, x) if x * (a + b + 2) < a + 1 else 1 - _lower_beta(b, a, 1 - x),
}


def _upper_gamma(a, x):
    return mp.gammainc(a, x, mp.inf, regularized=True)


def _lower_beta(a, b, x):
    """By the continued fraction of DLMF 8.17.22, which unlike mpmath's series is quick when a shape is huge."""
    (top, older_top), (bottom, older_bottom), last = (1, 0), (1, 1), 0
    for n in range(1, 20_000):
        m = n // 2
        d = x * (-(a + m) * (a + b + m) if n % 2 else m * (b - m)) / ((a + n - 1) * (a + n))
        top, older_top, bottom, older_bottom = top + d * older_top, top, bottom + d * older_bottom, bottom
        if n % 2 and abs((fraction := top / bottom) - last) <= mp.eps**0.7 * fraction:
            return x**a * (1 - x) ** b / (a * mp.beta(a, b)) * fraction
        last = fraction if n % 2 else last
    raise mp.libmp.NoConvergence


def formula(text, params):
    """One of this project's own formulas as a function of t."""
    code = compile(text.replace("^", "**"), "formula", "eval")
    names = {"__builtins__": {}, **FUNCTIONS, **{name: mp.mpf(value) for name, value in params.items()}}
    return lambda t: eval(code, names, {"t": t})


def settled(compute, digits=40, most=6000):
    """compute(), a real number, at the first precision that a higher one confirms. None if there is no such."""
    last = None
    while digits <= most:
        with mp.workdps(digits):
            try:
                value = compute()
            except (ZeroDivisionError, OverflowError, mp.libmp.NoConvergence):
                value = None
            if value is not None and (not mp.isfinite(value) or mp.im(value) or not value):
                value = None
            if value is not None and last is not None and abs(value - last) <= 1e-15 * abs(value):
                return value
        digits, last = digits * 2, value
    return None


def _upper_tail(density, t):
    with mp.workdps(40):
        size, x = density(t) * t, mp.log(t)
    with mp.workdps(20):
        cuts = [x + 0.01 * 3**k for k in range(11)]
        cuts = cuts[
            : next((i + 1 for i, cut in enumerate(cuts) if density(mp.exp(cut)) * mp.exp(cut) < size * 1e-25), None)
        ]
        return size * mp.quad(lambda y: mp.exp(y) * density(mp.exp(y)) / size, [x, *cuts])


def loglik(text, form, params, time, failed):
    """The log-likelihood of exact failures and suspensions under a "cdf", "survival" function or "density"."""
    function, total = formula(text, params), 0
    # A huge power brings out digits that two lower precisions would agree in dropping.
    digits = 40 + int(max(mp.log10(abs(value) + 1) for value in params.values()))

    def survival(t):
        return 1 - function(t) if form == "cdf" else function(t)

    for (t, exact), count in Counter(zip(map(mp.mpf, map(float, time)), map(bool, failed), strict=True)).items():
        if form == "density":
            chance = settled(lambda t=t: function(t), digits) if exact else _upper_tail(function, t)
        else:
            chance = settled(lambda t=t, exact=exact: -mp.diff(survival, t) if exact else survival(t), digits)
        if chance is None or chance < 0:
            return float("nan")
        total += count * mp.log(chance)
    return float(total)
