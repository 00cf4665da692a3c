"""The catalogue. `jaxhaz models` prints each entry's formula, and `model.description` holds it."""

from jaxhaz.models.catalogue import CATALOGUE as _CATALOGUE
from jaxhaz.models.flexible import penalised_spline, piecewise_constant, royston_parmar

exponential = _CATALOGUE["exponential"]
weibull = _CATALOGUE["weibull"]
weibull3 = _CATALOGUE["weibull3"]
gamma = _CATALOGUE["gamma"]
lognormal = _CATALOGUE["lognormal"]
loglogistic = _CATALOGUE["loglogistic"]
generalized_gamma = _CATALOGUE["generalized_gamma"]
generalized_f = _CATALOGUE["generalized_f"]
gompertz = _CATALOGUE["gompertz"]
makeham = _CATALOGUE["makeham"]
smith_bain = _CATALOGUE["smith_bain"]
generalized_makeham = _CATALOGUE["generalized_makeham"]
gurvich = _CATALOGUE["gurvich"]
exponential_gurvich = _CATALOGUE["exponential_gurvich"]
chen = _CATALOGUE["chen"]
extended_chen = _CATALOGUE["extended_chen"]
xie_tang_goh = _CATALOGUE["xie_tang_goh"]
exponentiated_weibull = _CATALOGUE["exponentiated_weibull"]
generalized_exponential = _CATALOGUE["generalized_exponential"]
hjorth = _CATALOGUE["hjorth"]
quadratic = _CATALOGUE["quadratic"]
log_quadratic = _CATALOGUE["log_quadratic"]
lomax_weibull = _CATALOGUE["lomax_weibull"]
power_bathtub = _CATALOGUE["power_bathtub"]
power_bathtub_pi = _CATALOGUE["power_bathtub_pi"]
wave1 = _CATALOGUE["wave1"]
wave2 = _CATALOGUE["wave2"]
wave3 = _CATALOGUE["wave3"]
wave4 = _CATALOGUE["wave4"]
early_failure_weibull = _CATALOGUE["early_failure_weibull"]
instantaneous_weibull = _CATALOGUE["instantaneous_weibull"]

__all__ = ["penalised_spline", "piecewise_constant", "royston_parmar"]
__all__ += list(_CATALOGUE)
