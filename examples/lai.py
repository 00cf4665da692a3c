"""Lai et al. on the Weibull with instantaneous or early failures."""

import numpy as np
from paper import Paper, beside

import jaxhaz as jh

paper, model = Paper("lai", __doc__), jh.models.early_failure_weibull
zeros, spread = jh.datasets.wood_zeros(), jh.datasets.wood_spread()
tables = [
    (
        "Table 5.1",
        zeros,
        {},
        {
            "p": 0.6999992,
            "shape": 1.1929632,
            "rate": 0.9315360,
            "se p": 0.07244318,
            "se shape": 0.28878116,
            "se rate": 0.23615878,
        },
    ),
    (
        "Table 5.2",
        spread,
        {},
        {
            "p": 0.6981846,
            "shape": 1.1656527,
            "rate": 0.9431262,
            "se p": 0.07292797,
            "se shape": 0.30176818,
            "se rate": 0.24822803,
        },
    ),
    (
        "Table 5.3, v1",
        zeros,
        {"shape": 1},
        {"p": 0.6959071, "scale": 1.0031716, "se p": 0.0734413, "se scale": 0.2896755},
    ),
    (
        "Table 5.3, v2",
        spread,
        {"shape": 1},
        {"p": 0.6959356, "scale": 1.0033558, "se p": 0.07343414, "se scale": 0.28970177},
    ),
    ("Section 5.2, width 0.135", zeros, {"width": 0.135}, {"p": 0.7497827, "shape": 1.8827550, "rate": 0.7327841}),
]
for title, data, fixed, published in tables:
    fit = jh.fit(model, data, fixed={"width": 0.0135, **fixed})
    ours = {**fit.params, **{f"se {name}": error for name, error in fit.se.items()}}
    beside(title, published, {**ours, "scale": 1 / ours["rate"], "se scale": ours["se rate"] / ours["rate"] ** 2})
    print(f"log-likelihood {fit.loglik:.7f}, AIC {fit.aic:.3f}, {fit.status}. {fit.message}")

print("\nSection 5.2: the estimates hardly depend on the width until it reaches the first Weibull failure")
for width in (0.01, 0.02, 0.04, 0.05):
    print(width, {name: round(value, 5) for name, value in jh.fit(model, zeros, fixed={"width": width}).params.items()})

axes, t = paper.axes(2, 3), np.linspace(0.005, 2, 400)
for row, shape in enumerate((0.5, 2)):
    for ax, curve in zip(axes[3 * row :], ("pdf", "survival", "hazard"), strict=False):
        for p in (0.2, 0.5, 0.8):
            ax.plot(t, getattr(model(p=p, shape=shape, rate=1, width=0.2), curve)(t), label=f"p = {p}")
        ax.set(title=f"shape = {shape}, width = 0.2", xlabel="t", ylabel=curve)
paper.save(axes, "figures_4_1_to_4_5")
