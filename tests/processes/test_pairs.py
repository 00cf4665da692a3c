"""Every pair of structures, under every kind of censoring, with a named model and with the same hazard typed."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import jaxhaz as jh
from jaxhaz._numerics import cost_model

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
PAIRS = [
    pair
    for pair in itertools.combinations(STRUCTURES, 2)
    if not set.intersection(*(set(STRUCTURES[each]) for each in pair))
]
TYPED = jh.expression("shape/scale*(t/scale)^(shape-1)")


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


def fitted(model, names, censoring):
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
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The best fit has|The fit is best in a limit", jh.JaxhazWarning)
        return jh.fit(model, data, **options)


def refusals_in_the_docs():
    """The rows of its two tables."""
    section = (ROOT / "docs" / "processes.md").read_text().split("## What is refused")[1]
    tables = [block.strip().splitlines()[2:] for block in section.split("\n\n") if block.startswith("|")]
    return [[[cell.strip() for cell in line.split("|")[1:-1]] for line in table] for table in tables]


PAIRED, OTHERS = refusals_in_the_docs()
REFUSED = {
    frozenset(pair) for this, that, _ in PAIRED for pair in itertools.product(this.split("; "), that.split("; "))
}


def is_allowed(*names):
    return not any(frozenset(pair) in REFUSED for pair in itertools.combinations(names, 2))


@pytest.mark.parametrize("pair", sorted(map(sorted, REFUSED)), ids=" with ".join)
def test_each_refusal_in_the_docs_is_made_and_says_why(pair):
    with pytest.raises(jh.JaxhazError, match=r"(since|because|:) \w"):
        fitted(jh.models.weibull, [each for each in pair if each not in CENSORING], pair)


def plain(names=(), censoring=(), **more):
    options = {key: value for name in names for key, value in STRUCTURES[name].items()}
    return jh.fit("weibull", data_for(options, censoring), **options | more)


AT_ONCE = jh.instantaneous(jh.models.weibull)
# For each row of the second table: a call, and words of its reason.
OTHER_REFUSALS = {
    "minimal repair with intervals or right truncation": (
        lambda: plain(["renewal"], ["intervals"], repair="minimal"),
        "since each row",
    ),
    "two causes with a mass at 0": (lambda: jh.causes({"a": AT_ONCE, "b": AT_ONCE}), "strike at once"),
    "crossed frailties, or more than three effects together": (
        lambda: plain(frailty="(1 | ward) + (1 | arm)"),
        "no independent clusters",
    ),
    "a `cluster` that splits a frailty's group": (lambda: plain(["`frailty`"], cluster="arm"), "depend on one another"),
    "the parametric bootstrap with `background`, or with covariates that change at failures": (
        lambda: plain(["`background`"]).bootstrap(kind="parametric"),
        "known only at each exit",
    ),
    "residuals of failures within intervals, or under right truncation": (
        lambda: plain([], ["intervals"]).residuals(),
        "need exact failures",
    ),
    "a study from a fit with frailty or repairs": (
        lambda: jh.simulate(plain(["renewal"]).distribution, 20),
        "says nothing of groups",
    ),
    'any `method` but `"mle"` with any structure': (lambda: plain(["`aft`"], method="spacing"), "spacing"),
}


@pytest.mark.parametrize("what", [row[0] for row in OTHERS])
def test_so_is_each_other_refusal(what):
    call, reason = OTHER_REFUSALS[what]
    with pytest.raises(jh.JaxhazError, match=reason):
        call()


def assert_both_agree(pair, censoring, folder, monkeypatch, compiled):
    named, typed = (fitted(model, pair, censoring) for model in (jh.models.weibull, TYPED))
    assert named.status == typed.status in ("converged", "boundary")
    assert typed.loglik == pytest.approx(named.loglik, abs=2e-6)
    firm = {name: se for name, se in named.se.items() if se > 0}
    for name, se in firm.items():
        assert typed.params[name] == pytest.approx(named.params[name], abs=1e-3 * se)
        assert typed.se[name] == pytest.approx(se, rel=1e-3)
    replicates = []
    for fit in (named, typed):
        assert fit.check().failed == ()
        fit.save(folder / "fit.json")
        loaded = jh.load(folder / "fit.json")
        assert (str(loaded), loaded.params) == (str(fit), fit.params)
        if not (compiled and fit is named):
            monkeypatch.setattr(cost_model, "repays", lambda *_: False)
        kinds = ("cases", "parametric")[: 2 - ("`background`" in pair)]
        replicates.append([(loaded if fit is named else fit).bootstrap(2, seed=0, kind=kind) for kind in kinds])
    for one, other in zip(*replicates, strict=True):
        assert one.ok.all() and other.ok.all()
        assert one._refits.value == pytest.approx(other._refits.value, abs=1e-3)
        assert one._refits.value[0] != one._refits.value[1]


# Each pair with suspensions alone, which has short cuts of its own, and with all the other kinds that it allows at once.
CASES = list(
    dict.fromkeys(
        (pair, tuple(kind for kind in kinds if is_allowed(kind, *pair)))
        for pair in PAIRS
        for kinds in ((), CENSORING)
        if is_allowed(*pair)
    )
)
COMPILED = [
    (("causes", "`frailty`"), ()),
    (("nested slopes", "a sandwich"), ()),
    (("`aft`", "causes"), CENSORING),
    (("`frailty`", "`background`"), CENSORING[:2]),
    (("covariates that change", "Kijima's repairs"), ()),
]


@pytest.mark.slow
@pytest.mark.parametrize(("pair", "censoring"), CASES, ids=lambda names: ", ".join(names) or "suspensions")
def test_every_other_pair_fits_checks_resamples_and_saves_alike(pair, censoring, tmp_path, monkeypatch):
    assert_both_agree(pair, censoring, tmp_path, monkeypatch, compiled=(pair, censoring) in COMPILED)


def test_some_of_those_compare_compiled_refits_with_numpys():
    assert set(COMPILED) <= set(CASES)
