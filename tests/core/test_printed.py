"""Published distributions, typed as printed and fitted unaided, with mpmath as the judge."""

import numpy as np
import pytest
from oracles import mpmath_formulas
from oracles.published import PUBLISHED
from support import REFERENCE, needs_reference, quiet_fit, reference

import jaxhaz as jh

PRINTED = reference("printed.json")
# On these data each of them is best in a limit: it equals a simpler family there, or a power function.
IN_A_LIMIT = {
    *("new_modified_weibull", "generalized_modified_weibull", "burr_xii", "dagum", "power_generalized_weibull"),
    *("weibull_geometric", "exponential_poisson", "inverse_gaussian", "weibull_lomax", "topp_leone_weibull"),
}


@pytest.mark.slow
@needs_reference
@pytest.mark.parametrize("name", PRINTED or [None])
def test_a_printed_formula_reaches_the_best_known_fit(name):
    entry, data = PRINTED[name], jh.read_lifetimes(REFERENCE / "devices.csv")
    domains = {parameter: jh.interval(*ends) for parameter, ends in entry["domains"].items()}
    fit = quiet_fit(jh.expression(entry["formula"], domains, form=entry["form"]), data)
    assert fit.loglik > entry["loglik"] - 1e-4
    confirmed = mpmath_formulas.loglik(entry["formula"], entry["form"], fit.params, data.lower, data.event)
    assert fit.loglik == pytest.approx(confirmed, abs=1e-7)
    assert fit.status == ("boundary" if name in IN_A_LIMIT else "converged")
    assert fit.check().ok


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_family_is_recovered_from_its_own_data(name):
    entry = PUBLISHED[name]
    life = entry.model(**entry.truth).sample(60, seed=1)
    stop = np.quantile(life, 0.9)
    time, failed = np.minimum(life, stop), life <= stop
    fit = quiet_fit(entry.model, jh.Lifetimes(time, failed))
    assert fit.status in ("converged", "boundary")
    assert fit.loglik == pytest.approx(entry.loglik(fit.params, time, failed), abs=1e-6)
    assert fit.loglik >= entry.loglik(entry.truth, time, failed)
