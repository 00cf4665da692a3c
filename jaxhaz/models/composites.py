"""Catalogue entries that are combinations of others."""

from __future__ import annotations

from jaxhaz._numerics.arrays import Scalar
from jaxhaz.domains import positive
from jaxhaz.models.bathtubs import chen, gurvich
from jaxhaz.models.classical import exponential, weibull
from jaxhaz.models.combinators import early_failures, exponentiated, instantaneous, mixture, shifted
from jaxhaz.models.model import Model, changed, cumulative_hazard


def _entry(name: str, model: Model, formula: str, remark: str) -> Model:
    return changed(model, name=name, description=f"{formula}\n\n{remark}")


@cumulative_hazard(
    shape=positive, rate=positive, hazard=lambda t, shape, rate: shape * rate * (rate * t) ** (shape - 1)
)
def _weibull_by_rate(t: Scalar, shape: Scalar, rate: Scalar) -> Scalar:
    return (rate * t) ** shape


weibull3 = _entry(
    "weibull3",
    shifted(weibull),
    "H = ((t - threshold) / scale)^shape",
    "The likelihood is unbounded for shape < 1, as the threshold nears the first failure.",
)
extended_chen = _entry(
    "extended_chen",
    exponentiated(chen),
    "F = (1 - exp(lam (1 - exp(t^beta))))^alpha",
    'Chaubey and Zhang, "Survival distributions with bathtub shaped hazard: a new distribution family".',
)
exponentiated_weibull = _entry(
    "exponentiated_weibull",
    exponentiated(weibull),
    "F = (1 - exp(-(t / scale)^shape))^alpha",
    "Chaubey and Zhang, section 4.1.",
)
generalized_exponential = _entry(
    "generalized_exponential",
    exponentiated(exponential),
    "F = (1 - exp(-rate t))^alpha",
    "Chaubey and Zhang, section 1.",
)
exponential_gurvich = _entry(
    "exponential_gurvich",
    mixture(exponential.renamed(rate="lam"), gurvich),
    "S = p exp(-lam t) + (1 - p) exp(-gamma t^2 / 2 - (t / beta)^alpha)",
    'Knopik, "Mixture of distributions as a lifetime distribution of a bus engine".',
)
early_failure_weibull = _entry(
    "early_failure_weibull",
    early_failures(_weibull_by_rate),
    "p Uniform[onset, onset + width] + (1 - p) Weibull with H = (rate t)^shape",
    "Lai et al. A fit needs `width` fixed; `onset` is 0 unless fixed otherwise.",
)
instantaneous_weibull = _entry(
    "instantaneous_weibull",
    instantaneous(_weibull_by_rate),
    "a mass p at 0, else Weibull with H = (rate t)^shape",
    "Lai et al.",
)
