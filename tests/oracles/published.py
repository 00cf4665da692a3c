"""Lifetime distributions from the literature, typed as they are usually printed, each with a truth to simulate from."""

from typing import NamedTuple

from oracles import mpmath_formulas

import jaxhaz as jh


class Published(NamedTuple):
    form: str
    text: str
    truth: dict
    real: tuple = ()
    # The same survival function, where the text would take mpmath tens of thousands of digits.
    survival: str = ""

    def loglik(self, params, time, failed):
        """By mpmath."""
        return mpmath_formulas.loglik(
            self.survival or self.text, "survival" if self.survival else self.form, params, time, failed
        )

    @property
    def model(self):
        return jh.expression(self.text, dict.fromkeys(self.real, jh.real), form=self.form)


def _entry(form, text, real=(), survival="", **truth):
    return Published(form, text, truth, real, survival)


_WEIBULL = "(1-exp(-(t/s)^k))"
_Z = "((log(t)-m)/s)"
PUBLISHED = {
    "beta_weibull": _entry(
        "cdf", f"betainc(a, b, {_WEIBULL})", (), "betainc(b, a, exp(-(t/s)^k))", a=0.5, b=2, k=2, s=100
    ),
    "beta_exponential": _entry("cdf", "betainc(a, b, 1-exp(-l*t))", a=2, b=0.7, l=0.01),
    "beta_prime": _entry("cdf", "betainc(a, b, t/(t+s))", a=3, b=2, s=50),
    "gamma_weibull": _entry("cdf", f"gammainc(a, -log(1-{_WEIBULL}))", (), "gammaincc(a, (t/s)^k)", a=2, k=1.3, s=30),
    "gamma_log_logistic": _entry(
        "cdf", "gammainc(a, -log(1-1/(1+(t/s)^(-k))))", (), "gammaincc(a, log(1+(t/s)^k))", a=0.6, k=3, s=2000
    ),
    "gamma_exponentiated_exponential": _entry(
        "survival", "gammainc(d, -a*log(1-exp(-l*t)))", (), "gammainc(d, -a*log1p(-exp(-l*t)))", d=2, a=3, l=0.5
    ),
    "inverse_gamma": _entry("cdf", "gammaincc(a, s/t)", a=3, s=400),
    "exponential_integral": _entry("survival", "exp1(a+(t/s)^k)/exp1(a)", a=0.2, k=2, s=10),
    "lognormal_power": _entry(
        "survival", f"Phi(-{_Z})-phi({_Z})*Phi(-b*s-{_Z})/phi(b*s+{_Z})", ("m",), m=4, s=0.3, b=1
    ),
    "power_lognormal": _entry("survival", f"(1-Phi({_Z}))^p", ("m",), f"Phi(-{_Z})^p", m=2, s=0.8, p=3),
    "exponential_logarithmic": _entry("cdf", "1-log(1-(1-p)*exp(-b*t))/log(p)", p=0.1, b=0.02),
    "marshall_olkin_lomax": _entry("survival", "a/((1+t/s)^c-(1-a))", a=8, c=2, s=20),
    "half_logistic_weibull": _entry(
        "cdf", "((1-exp(-(t/s)^k))/(1+exp(-(t/s)^k)))^a", (), "1-tanh((t/s)^k/2)^a", a=0.6, k=2, s=0.01
    ),
    "kumaraswamy_frechet": _entry("cdf", "1-(1-exp(-(s/t)^k))^b", b=4, k=0.8, s=1e5),
    "gamma_density": _entry("density", "t^(a-1)*exp(-t/s)/(gamma(a)*s^a)", a=2.5, s=40),
    "weighted_lindley": _entry("density", "h^(c+1)/((h+c)*gamma(c))*t^(c-1)*(1+t)*exp(-h*t)", c=0.6, h=0.3),
    "inverse_gaussian_density": _entry("density", "sqrt(l/(2*pi*t^3))*exp(-l*(t-m)^2/(2*m^2*t))", l=300, m=100),
    "nakagami": _entry("density", "2*m^m/(gamma(m)*w^m)*t^(2*m-1)*exp(-m*t^2/w)", m=1.5, w=1e4),
    "generalized_beta": _entry(
        "density", "a*t^(a*p-1)/(b^(a*p)*beta(p, q)*(1+(t/b)^a)^(p+q))", a=3, b=60, p=0.7, q=0.8
    ),
    "log_skew_normal": _entry("density", f"2/(s*t)*phi({_Z})*Phi(a*{_Z})", ("m", "a"), m=3, s=1, a=-3),
    "weighted_exponential": _entry("density", "(a+1)/a*l*exp(-l*t)*(1-exp(-a*l*t))", a=3, l=0.05),
}
