"""Adaptive panels in log time."""

import numpy as np

from jaxhaz._numerics.adaptive import Resolution, refined_panels


def test_a_rule_that_is_asked_to_reach_infinity_gives_up():
    with np.errstate(all="ignore"):
        rule = refined_panels(np.ones_like, 0.0, np.inf, Resolution(1024, 1e-9), breaks=np.arange(6.0), keep=True)
    assert not rule.done
