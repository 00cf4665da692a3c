"""The Bayes half of a paper on a typed formula: estimates under several losses, intervals, and a study of the estimator.

The data are the breakdown times of an insulating fluid under progressive censoring, as in many such papers.
"""

import jaxhaz as jh


@jh.cumulative_hazard(beta=jh.positive, lam=jh.positive)
def power_law(t, beta, lam):
    return lam * t**beta


removals = [0, 0, 3, 0, 3, 0, 0, 5]
data = jh.Lifetimes.progressive([0.19, 0.78, 0.96, 1.31, 2.78, 4.85, 6.5, 7.35], removals)
prior = {"beta": "gamma(2, 2)", "lam": "gamma(1, 4)"}
posterior = jh.posterior(power_law, data, prior)
print(posterior, posterior.linex(1), posterior.entropy_loss(1), sep="\n\n")
print(posterior.derive(lambda life: life.survival(2.0)))
print(posterior.next_failure(n=5, age=7.35))

study = jh.simulation_study(
    power_law(**posterior.mean), 19, 500, methods=["mle", jh.bayes(prior)], censoring={"removals": removals}, seed=0
)
print(study)
