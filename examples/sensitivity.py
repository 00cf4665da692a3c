"""A handbook gives the Weibull shape, and six failures give the scale. How much does the B10 life owe to the handbook?"""

import jax
import numpy as np

import jaxhaz as jh

HANDBOOK = 2.0
hours = np.array([410, 655, 790, 880, 1130, 1190, 1200, 1200, 1200, 1200.0])
data = jh.Lifetimes(hours, hours < 1200)


def b10(shape):
    found = jh.solve("weibull", data, {"scale": 1000.0}, fixed={"shape": shape})
    return jh.models.weibull(**found.params).b_life(10)


shapes = HANDBOOK * np.array([0.75, 1.0, 1.5])
with jax.enable_x64(True):
    lives, slopes = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(b10)))(shapes))
for shape, hours_to_b10, slope in zip(shapes, lives, slopes, strict=True):
    print(
        f"shape {shape:.1f}: B10 is {hours_to_b10:.0f} h, and 1% more shape adds {slope * shape / hours_to_b10:.2f}% to it"
    )
