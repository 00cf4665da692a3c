"""What a column's heading says about its role."""

from __future__ import annotations

import itertools
import re

UNITS = "hours?|hrs?|days?|weeks?|months?|years|yrs|minutes|seconds|(kilo|k|mega)?cycles|miles|mileage|km"
_NOUNS = (
    "units|items|parts|devices|specimens|samples|observations|obs|cases|patients|subjects|records|state|group|interval"
)
_FAILING = "failures?|failed|fails?|deaths?|died|dead|events?|cracked|broken|killed|bad|defectives?|defects"
_LASTING = "(right )?(censored|cens|censor|censorings?)|suspen(ded|sions?)|surviv(ors?|ed|ing)|unfailed|running|runouts?|withdrawn"
_HOW_MANY = "((number|num|no|n|count|qty)( of)? ?)"
# For each role, patterns of a heading from the surest to the least sure.
_PATTERNS = {
    "entry": (
        "(age at |left |delayed )?(entry|enter|truncation)( time| age)?|t0|time0|tstart",
        f"((age|time|{UNITS}) ?(at |of )?)?(entry|entered)( ?(in )?(time|age|{UNITS}))*|age ?in",
    ),
    "truncation": (r"(.* )?[lr]?trun(c|cation|cated)?(time| .*)?",),
    "start": (
        "(date )?(start|started|begin|install|installed|installation|enrolled|enrollment|in service)( date| time| on)?",
        f"((age|time|{UNITS}) (at )?)?(start|begin)( (in )?(time|age|{UNITS}))*",
    ),
    "end": (
        "(date )?(end|ended|stop|tstop|exit|removed|removal|finish)( date| time| on| age)?|age at exit",
        f"((age|time|{UNITS}) (at )?)?(end|stop|exit)( (in )?(time|age|{UNITS}))*",
    ),
    "time": (
        "times?|t|durations?|life ?times?|ttf|time to .*|(failure|survival|event) times?",
        f".*(time|duration|life).*|(.* )?({UNITS})( .*)?",
        "age( at .*)?",
    ),
    "event": (
        "event|status|failed|failure|fail|dead|death|died|observed|delta|f s|f or s",
        "(.* )?(event|status|failed|failure|dead|death|died|outcome|state)( .*)?|f?u?stat|e|d",
        ".*(cens|suspen|alive|surviv).*|c",
    ),
    "weight": (
        f"counts?|freq|frequency|qty|quantity|n|number|units|num|cnt|multiplicity|{_HOW_MANY}(in )?({_NOUNS})|of ({_NOUNS})|unit count",
    ),
    "number": (
        "(number|no) (of|in) .*|of .*|cases|items|parts|observations|repeats|replicates|occurrences|how many.*|.* (count|qty|freq)",
    ),
    "cause": (
        "((failure|fail|event) ?)?(modes?|causes?|mechanism)( of (failure|death))?( code)?|(failure|event) (type|reason)",
    ),
    "failures": (f"{_HOW_MANY}?({_FAILING})( (count|units|times?|ages?|data|{UNITS}))*",),
    "suspensions": (f"{_HOW_MANY}?({_LASTING})( (count|units|times?|ages?|data|{UNITS}))*",),
    "survivors": (
        f"({_HOW_MANY}|units )?(still )?(alive|living|surviv(ors?|ed|ing)|remaining|working|running|unfailed|good)( (count|units))?|[ln] ?x",
    ),
    "inspected": (f"({_HOW_MANY}|units )?(inspected|tested|examined|checked|on test)( units)?|sample size",),
    "total": (f"{_HOW_MANY}?(at risk|total|units)|n risk|n|number",),
}
# Words that a bound's heading may have beside the one that says which bound it is.
_FILLER = re.compile(rf"\b({UNITS}|bounds?|limit|time|t|age|end ?point|interval|int|failure|event|in|of|at)\b")
_BOUNDS = {
    "lower": (
        "lower|left|lo|l|from|lb|tl|tlower|tleft|ltime|lowerbound",
        r"(last|previous|prev) (good|ok|inspect\w*|check\w*|seen( \w+)?|known \w+|working|negative|visit)",
        "low|min|minimum|earliest|t1|time1|1",
    ),
    "upper": (
        "upper|right|hi|r|u|to|ub|tr|tu|tupper|tright|upperbound",
        r"(first|found) (bad|failed|positive|seen failed)",
        "high|max|maximum|latest|t2|time2|2",
    ),
}
IDENTIFIER = re.compile(
    r"(.* )?(id|no|nr|number|serial|sn|index|unit|item|row|obs|subject|patient|year|date)|unnamed.*|column \d+"
)
SUBJECT = re.compile(
    r"(.* )?(id|serial|sn|index|row|subject|patient|year|date|cent(re|er)|litter|family)|unnamed.*|column \d+"
)
# With one of these words, a heading such as "batch size" is not that of a covariate.
SIZE = re.compile(r"\b(size|n|num|number|count|qty|total)\b")
COVARIATE = re.compile(r".*(sex|male|gender|treat|trt|group|arm|drug|smok|surgery|exposed|batch|supplier).*|[xz]\d*")
# These may be coded 1, 2, ... without being a status or a count.
SETTING = re.compile(
    r"(.* )?(age|site|line|stage|grade|lot|load|stress|temp\w*|volt\w*|dose|level|plant|rx|design)( .*)?"
)
# Quantities that are no age, and words for the time when observation began.
MEASUREMENT = re.compile(
    r"\b(bmi|weights?|wt|mass|height|length|width|depth|thickness|diameter|size|area|volume|pressure|humidity|speed|rpm|"
    r"current|power|force|torque|strain|hardness|rate|ratio|score|price|cost|income|nodes|count|percent|pct|ph|"
    r"[sd]?bp|ha?emoglobin|albumin|bili\w*|chol\w*|creatinine|glucose|wbc|psa|platelets?|fraction|karno\w*|ecog)\b"
)
EARLIER = re.compile(
    r"\b(age\b|entry|enter|enrol|recruit|prior|initial|already|before|delay|onset|first|since|purchase)"
)


def normal(name: str) -> str:
    """A column's name in lower case, without punctuation or a unit in brackets."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", re.sub(r"[(\[].*[)\]]", "", name))
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))


def sureness(role: str, name: str) -> int | None:
    """How plainly a heading names a role, from 0 for the surest; None if it does not."""
    text = normal(name)
    if role in _BOUNDS:
        text = re.sub("^interval (start|begin)", "lower", re.sub("^interval (end|stop)(?! ?point)", "upper", text))
        text = " ".join(_FILLER.sub("", text).split())
    return next((i for i, pattern in enumerate((_BOUNDS | _PATTERNS)[role]) if re.fullmatch(pattern, text)), None)


def is_known(name: str) -> bool:
    """Whether a cell is surely a heading."""
    roles = ("lower", "upper", "entry", "start", "end", "time", "event", "weight")
    return any(sureness(role, name) == 0 for role in roles) or bool(re.fullmatch(UNITS, normal(name)))


def inverts(name: str, chosen: bool) -> bool:
    """Whether the name suggests that 1 marks a suspension. A column that the user `chosen` must say so plainly."""
    plain = re.fullmatch(
        r"(is |right )?(censor|censored|censoring|cens|suspended|suspension|alive|survived)( .*)?", normal(name)
    )
    return bool(plain or (not chosen and re.fullmatch(_PATTERNS["event"][-1], normal(name))))


def belong_together(time: str, status: str) -> bool:
    """Whether two headings name one endpoint, as `dtime` and `death` do, or `os_days` and `os_event`."""
    plain = f"time|duration|{UNITS}|status|stat|event|indicator|cens(or(ed)?)?|\\b(to|of|t|d|e)\\b|\\s"
    one, other = (re.sub(plain, "", normal(name)) for name in (time, status))
    shared = sum(1 for _ in itertools.takewhile(bool, map(str.__eq__, one, other)))
    return one == other or shared >= max(min(len(one), len(other), 3), 1)
