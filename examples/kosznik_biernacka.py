"""Kosznik-Biernacka, "Makeham's generalised distribution"."""

import numpy as np
from paper import Paper, beside
from scipy import stats

import jaxhaz as jh

paper, model, data = Paper("kosznik_biernacka", __doc__), jh.models.generalized_makeham, jh.datasets.makeham30()
squares = jh.fit(model, data, method="least_squares")
beside("Least squares", {"a": 12.3586, "b0": 0.5472, "b1": 0.2736}, squares.params)
print(f"\n{squares}\n\n{jh.fit(model, data)}")

life = model(a=12.3586, b0=0.5472, b1=0.2736)
statistic = stats.cramervonmises(data.time, life.cdf).statistic
beside(
    "At her estimates",
    {"hazard minimum": 1.962, "second mode": 11.907, "Cramer-von Mises": 0.01863, "the same less 1/(12n)": 0.01863},
    {
        "hazard minimum": life.hazard_shape().turning_points[0],
        "second mode": life.modes()[1],
        "Cramer-von Mises": statistic,
        "the same less 1/(12n)": statistic - 1 / 360,
    },
)
if not paper.quick:
    print(f"\n{squares.goodness_of_fit(seed=0)}")
    print(
        f"\nFor a guarantee of 1: {life.burn_in(1)}\nIf a failure costs 5 overhauls: {life.preventive_maintenance(1, 5)}"
    )

# The text does not give the parameter values behind figures 1 to 14, so these are of our choosing.
axes, t = paper.axes(2, 4), np.linspace(0.005, 1.5, 250)
for growth in (0.5, 1, 2):
    axes[0].plot(t, jh.models.makeham(background=0.5, rate=0.5, growth=growth).hazard(t), label=f"growth = {growth}")
    axes[1].plot(t, jh.models.smith_bain(shape=growth * 0.6, scale=1).hazard(t), label=f"shape = {growth * 0.6}")
axes[0].set(title="1: Makeham hazard")
axes[1].set(title="2: modified Makeham hazard", ylim=(0, 8))
curves = {"cdf": "3", "survival": "4", "pdf": "5 and 6", "hazard": "8", "hazard_rate_average": "10"}
for ax, (curve, number) in zip(axes[2:], curves.items(), strict=False):
    for b0 in (0.5, 1, 2):
        ax.plot(t, getattr(model(a=1, b0=b0, b1=2), curve)(t), label=f"b0 = {b0}")
    ax.set(title=f"{number}: {curve}, a = 1, b1 = 2", ylim=(0, min(ax.get_ylim()[1], 6)))
axes[-1].set_visible(False)
paper.save(axes, "curves")

axes, points = paper.axes(2, 3), 4 if paper.quick else 25
b1, b0 = np.linspace(1.5, 3.6, points), np.linspace(0.5, 3, points)
measures = {
    "7: second mode": lambda d: d.modes()[-1],
    "9: hazard minimum": lambda d: d.hazard_shape().turning_points[0],
    "12: mean": lambda d: d.mean(),
    "14: standard deviation": lambda d: d.std(),
}
for ax, (title, measure) in zip(axes, measures.items(), strict=False):
    for first in (0.5, 0.75, 1):
        ax.plot(b1, [measure(model(a=1, b0=first, b1=value)) for value in b1], label=f"b0 = {first}")
    ax.set(title=title, xlabel="b1")
for ax, title, measure in zip(
    axes[4:], ("11: mean", "13: standard deviation"), list(measures.values())[2:], strict=True
):
    ax.plot(b0, [measure(model(a=1, b0=value, b1=2)) for value in b0])
    ax.set(title=title, xlabel="b0")
paper.save(axes, "characteristics")

axes, t = paper.axes(1, 2), np.linspace(0.02, 15, 250)
axes[0].semilogy(t, life.hazard(t))
axes[1].plot(t, life.pdf(t))
axes[0].set(title="15: fitted hazard", xlabel="t")
axes[1].set(title="16: fitted density", xlabel="t")
paper.save(axes, "fit")
