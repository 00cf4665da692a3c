"""Data sets and keywords for every structure, under every kind of censoring."""

import warnings

import numpy as np
import pandas as pd

import jaxhaz as jh

# These keep the rule over two variables to a few dozen nodes. test_random_effects.py estimates them.
SMALL_VARIANCES = {"frailty:variance[centre]": 0.03, "frailty:variance[x|ward]": 0.02}
# Each by its words in the docs, with the keywords that it adds to a fit. Two that share a keyword are never paired.
STRUCTURES = {
    "`aft`": {"aft": "z"},
    "`varying`": {"varying": {"x": 1}},
    "`offset` and `strata`": {"ph": "x + offset(w) + strata(arm)"},
    "covariates that change": {"formula": "load"},
    "causes": {"model": "causes"},
    "a mass at 0": {"atom": True},
    "`frailty`": {"frailty": "ward"},
    "nested slopes": {"frailty": "(1 | centre) + (0 + x | centre:ward)", "fixed": SMALL_VARIANCES},
    "renewal": {"repair": "renewal"},
    "Kijima's repairs": {"repair": "kijima2"},
    "`background`": {"background": "rate"},
    "a sandwich": {"cluster": "centre"},
}
CENSORING = ("intervals", "late entry", "right truncation")


def _lives(rng, options, count):
    """Rows of (unit, entry, time, event) from Weibull hazards, with effects of a covariate and of two levels of groups."""
    unit = np.arange(count)
    ward, centre = unit * 18 // count, unit * 6 // count
    x, z = rng.choice([-1.0, 0.0, 1.0], count), rng.choice([0.0, 1.0], count)
    effects = (np.linspace(-1, 1, 6)[centre] + np.array([-0.8, 0, 0.8])[ward % 3]) * (options.get("frailty") == "ward")
    scale, stop = (
        10 * np.exp(-effects / 2 - 0.2 * x + 0.3 * z),
        rng.choice([14.0, 22.0], count),
    )
    rows, restored = [], {"renewal": 0.0, "kijima2": 0.4}.get(options.get("repair"))
    for i in unit:
        now = age = 0.0
        while True:
            gap = scale[i] * np.sqrt((age / scale[i]) ** 2 + rng.exponential()) - age
            gap = (
                0.0
                if options.get("atom") and (rng.random() < 0.1 if now or restored is not None else i % 7 == 0)
                else gap
            )
            rows.append((i, now, min(now + gap, stop[i]), now + gap < stop[i]))
            if restored is None or now + gap >= stop[i]:
                break
            now, age = now + gap, restored * (age + gap)
    columns = {"x": x, "z": z, "w": 0.1 * (unit % 2), "arm": unit // 2 % 2, "ward": ward, "centre": centre}
    rows = pd.DataFrame(rows, columns=["id", "entry", "lower", "event"]).join(pd.DataFrame(columns), on="id")
    return rows.assign(
        upper=np.where(rows.event, rows.lower, np.inf), rate=0.01, load=0.0, limit=np.inf, weight=1 + (rows.id % 9 == 0)
    )


def data_for(options, censoring):
    """A share of the rows has each kind of censoring."""
    rng, repaired = np.random.default_rng(3), "repair" in options
    rows = _lives(rng, options, 36 if repaired else 54 if "fixed" in options else 90)
    rows["cause"] = np.where(rng.random(len(rows)) < 0.2 + 0.3 * np.exp(-rows.lower / 8), "shock", "wear")
    rows.loc[rows.lower == rows.entry, "cause"] = "wear"
    kind = rows.id % 5
    if "intervals" in censoring:
        some = (kind == 1) & rows.event
        rows.loc[some, ["lower", "upper"]] = np.add.outer(rows.lower[some].values // 4 * 4, [0, 4])
        rows["lower"] = np.maximum(rows.lower, rows.entry)
    if "late entry" in censoring:
        rows = rows[(kind != 2) | (rows.lower > 1)].copy()
        rows["entry"] = np.maximum(rows.entry, 1.0 * (kind[rows.index] == 2))
    if "right truncation" in censoring:
        rows.loc[(kind == 3) & rows.event, "limit"] = 25.0
    if "formula" in options:
        split = (rows.id % 2 == 0) & (rows.entry < 3) & (rows.lower > 3) & (rows.limit == np.inf)
        rows["load"] = 1.0 * ((rows.id % 2 == 0) & (split | (rows.entry > 3)))
        before = rows[split].assign(lower=3.0, upper=np.inf, load=0.0)
        rows = pd.concat([before, rows.assign(entry=rows.entry.where(~split, 3.0))])
    roles = ["lower", "upper", "weight", "id"] + ["entry"] * (repaired or bool(rows.entry.any()))
    roles += ["limit"] * ("right truncation" in censoring) + ["cause"] * ("model" in options)
    return jh.Lifetimes.from_frame(rows, recurrent=repaired, **{name: name for name in roles})


def question(model, names, censoring):
    """The model, the data and the keywords of a fit."""
    options = {"ph": "x"}
    for name in names:
        options |= STRUCTURES[name]
    data, prefix = data_for(options, censoring), "wear." * ("model" in options)
    model = jh.instantaneous(model) if options.pop("atom", False) else model
    model = jh.causes({"wear": model, "shock": "exponential"}) if options.pop("model", "") else model
    if "formula" in options:
        options["formula"] = {f"{prefix}shape": "load"}
    if prefix and "aft" in options:
        options["aft"] = {"wear": options["aft"]}
    return model, data, options


def fitted(model, names, censoring):
    model, data, options = question(model, names, censoring)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The best fit has|The fit is best in a limit", jh.JaxhazWarning)
        return jh.fit(model, data, **options)
