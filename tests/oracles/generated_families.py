"""Families that papers make by applying a generator to a baseline cdf, with their h and H in mpmath."""

import re

import mpmath as mp

# Each is a cdf in `t`, with a scale `s` and a shape `k`.
BASELINES = {
    "exponential": "1-exp(-t/s)",
    "Weibull": "1-exp(-(t/s)^k)",
    "Gompertz": "1-exp(-k*(exp(t/s)-1))",
    "Chen": "1-exp(s*(1-exp(t^k)))",
    "Lindley": "1-(1+s+s*t)/(1+s)*exp(-s*t)",
    "Nadarajah-Haghighi": "1-exp(1-(1+t/s)^k)",
    "half-logistic": "(1-exp(-t/s))/(1+exp(-t/s))",
    "Bilal": "1-exp(-2*t/s)*(3-2*exp(-t/s))",
    "Teissier": "1-exp(t/s-exp(t/s)+1)",
    "gamma": "gammainc(k,t/s)",
    "Frechet": "exp(-(s/t)^k)",
    "inverse Lindley": "(1+s/((1+s)*t))*exp(-s/t)",
    "Lomax": "1-(1+t/s)^(-k)",
    "log-logistic": "t^k/(s^k+t^k)",
    "Burr XII": "1-(1+t^k)^(-s)",
    "Dagum": "(1+(t/s)^(-2))^(-k)",
    "inverse Lomax": "(t/(s+t))^k",
    "algebraic": "(t/s)^k/sqrt(1+(t/s)^(2*k))",
    "root difference": "1-(sqrt(1+(t/s)^2)-t/s)^k",
    "log-t with 2 degrees": "1/2+k*log(t/s)/(2*sqrt(2+(k*log(t/s))^2))",
    "half-Cauchy": "2/pi*atan(t/s)",
    "power Cauchy": "2*atan((t/s)^k)/pi",
    "Birnbaum-Saunders-Cauchy": "1/2+atan(t/s-s/t)/pi",
    "log-Cauchy": "1/2+atan(k*log(t/s))/pi",
    "arcsine of a ratio": "2/pi*asin(t/(s+t))",
    "arccosine": "2/pi*acos(exp(-t/s))",
    "sine of an arctangent": "sin(atan((t/s)^k))",
    "tanh": "tanh((t/s)^k)",
    "tanh of a log": "(1+tanh(k*log(t/s)))/2",
    "sech": "1-1/cosh(t/s)",
    "log-hyperbolic secant": "2/pi*atan(exp(k*log(t/s)))",
    "Gudermannian": "2/pi*atan(sinh(t/s))",
    "sinh ratio": "1-t/s/sinh(t/s)",
    "lognormal": "Phi(k*log(t/s))",
    "lognormal by erf": "1/2+erf(k*log(t/s)/sqrt(2))/2",
    "half-normal": "2*Phi(t/s)-1",
    "Birnbaum-Saunders": "Phi(k*(sqrt(t/s)-sqrt(s/t)))",
    "inverse Gaussian": "Phi(sqrt(k/t)*(t/s-1))+exp(2*k/s)*Phi(-sqrt(k/t)*(t/s+1))",
    "Maxwell": "erf(t/(sqrt(2)*s))-sqrt(2/pi)*t/s*exp(-t^2/(2*s^2))",
    "Levy": "erfc(sqrt(s/(2*t)))",
}
# Each is a cdf in the baseline `G`, with parameters `a` and `b` above 0, and `p` between 0 and 1.
GENERATORS = {
    "none": "G",
    "exponentiated": "G^a",
    "Lehmann II": "1-(1-G)^a",
    "exponentiated generalized": "(1-(1-G)^a)^b",
    "Marshall-Olkin": "G/(1-(1-a)*(1-G))",
    "Harris": "1-(a*(1-G)^b/(1-(1-a)*(1-G)^b))^(1/b)",
    "Kumaraswamy": "1-(1-G^a)^b",
    "beta": "betainc(a,b,G)",
    "McDonald": "betainc(a,b,G^2)",
    "gamma": "gammainc(a,-log(1-G))",
    "Ristic-Balakrishnan": "1-gammainc(a,-log(G))",
    "transmuted": "(1+p)*G-p*G^2",
    "cubic transmuted": "(1-p)*G+3*p*G^2-2*p*G^3",
    "alpha power": "(a^G-1)/(a-1)",
    "Poisson": "(1-exp(-a*G))/(1-exp(-a))",
    "logarithmic": "1-log(1-p*(1-G))/log(1-p)",
    "sine": "sin(pi/2*G)",
    "cosine": "1-cos(pi/2*G)",
    "tangent": "tan(pi/4*G)",
    "secant": "1/cos(pi/3*G)-1",
    "arctan": "atan(a*G)/atan(a)",
    "arcsine": "2/pi*asin(G)",
    "hyperbolic sine": "2*exp(a)/(exp(a)-1)^2*(cosh(a*G)-1)",
    "odd log-logistic": "G^a/(G^a+(1-G)^a)",
    "odd Burr": "1-(1-G^a/(G^a+(1-G)^a))^b",
    "odd Frechet": "exp(-((1-G)/G)^a)",
    "odd Lindley": "1-(a+1-G)/((1+a)*(1-G))*exp(-a*G/(1-G))",
    "Weibull-G": "1-exp(-a*(G/(1-G))^b)",
    "Weibull-X": "1-exp(-(-log(1-G)/a)^b)",
    "Gompertz-G": "1-exp(a/b*(1-(1-G)^(-b)))",
    "Lomax-G": "1-(b/(b-log(1-G)))^a",
    "Topp-Leone": "(1-(1-G)^2)^a",
    "Topp-Leone as a product": "G^a*(2-G)^a",
    "half-logistic": "(1-(1-G)^a)/(1+(1-G)^a)",
    "DUS": "(exp(G)-1)/(exp(1)-1)",
    "KM": "exp(1)/(exp(1)-1)*(1-exp(-G))",
    "Zubair": "(exp(a*G^2)-1)/(exp(a)-1)",
    "record": "G+(1-G)*log(1-G)",
}
VALUES = {"s": 1.7, "k": 1.4, "a": 2.3, "b": 0.8, "p": 0.6}
# S is 1e-87 where H is 200, and a generator may take a root of it or of the baseline's.
_DIGITS = 300


def _gammainc(a, x):
    if x < a:
        return mp.gammainc(a, 0, x, regularized=True)
    return 1 - mp.gammainc(a, x, mp.inf, regularized=True)


def _betainc(a, b, x):
    if x < 0.5:
        return mp.betainc(a, b, 0, x, regularized=True)
    return 1 - mp.betainc(b, a, 0, 1 - x, regularized=True)


_FUNCTIONS = {name: getattr(mp, name) for name in "exp log sqrt sin cos tan asin acos atan sinh cosh tanh".split()}  # noqa: SIM905
_FUNCTIONS |= {"erf": mp.erf, "erfc": mp.erfc, "Phi": mp.ncdf, "gammainc": _gammainc, "betainc": _betainc}


def text_of(generator, baseline):
    """The family's cdf, with the baseline written out wherever the generator has `G`."""
    return re.sub(r"\bG\b", f"({BASELINES[baseline]})", GENERATORS[generator])


def _function(text):
    # Every number becomes mpmath's, so that 1/2 and 2/3 are not rounded to floats.
    return compile(re.sub(r"(?<![\w.])(\d+)", r"mpf(\1)", text).replace("^", "**"), "formula", "eval")


class Family:
    """One generator on one baseline, at some parameter values."""

    def __init__(self, generator, baseline, values=VALUES):
        self._generator, self._baseline = _function(GENERATORS[generator]), _function(BASELINES[baseline])
        self._names = {**_FUNCTIONS, "mpf": mp.mpf, "pi": mp.pi, **{name: mp.mpf(x) for name, x in values.items()}}

    def cumulative(self, t):
        """H at the working precision. It is 0 or infinite where the baseline is within rounding of 0 or 1."""
        share = eval(self._baseline, {**self._names, "t": mp.mpf(t)})
        if not mp.eps**0.9 < share < 1 - mp.eps**0.9:
            return mp.inf if share > 0.5 else mp.mpf(0)
        left = 1 - eval(self._generator, {**self._names, "G": share})
        return -mp.log(left) if left > mp.eps**0.9 else mp.inf

    def curves(self, t):
        """H and h, as floats."""
        with mp.workdps(_DIGITS):
            t = mp.mpf(t)
            here, later = self.cumulative(t), self.cumulative(t * (1 + mp.mpf(10) ** -20))
            return float(here), float((later - here) / t * mp.mpf(10) ** 20)

    def time_near(self, level):
        """A time at which H is within 10% under the level, or None if no float is."""
        low, high, x = -690.0, 690.0, 0.0
        with mp.workdps(60 + int(level)):
            for _ in range(60):
                height = self.cumulative(t := float(mp.exp(x)))
                if 0.9 * level < height <= level:
                    return t
                low, high = (x, high) if height < level else (low, x)
                # Steps grow slowly, since a tower of exponentials soon has more digits than there is memory.
                x = min(max((low + high) / 2, x - 1 - abs(x) / 2), x + 1 + abs(x) / 2)
        return None
