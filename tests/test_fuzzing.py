"""Nothing in a formula or a saved file runs as code, and bad text gets our own error. All of it is seeded."""

import copy
import json
import random
import sys
import threading
import warnings

import numpy as np
import pytest
from support import ROOT

import jaxhaz as jh
from jaxhaz.regression.matrices import Encoding

PAYLOADS = [
    "{`a'`#`'` if 0 else print('RAN')}",
    "I(`a'`+'`' and print('RAN'))",
    "print('RAN')",
    "__import__('os').system('echo RAN')",
    "I(x.__class__)",
    "I([print('RAN') for _ in x])",
    "I((lambda: print('RAN'))())",
    "I(f'{print(1)}')",
    "C(x, contrasts=print('RAN'))",
    "bs(x, _state=print('RAN'))",
    "np.load('RAN')",
    "I(x\n);print('RAN');(x)",
    "Q('x' + str(print('RAN')))",
    "I(x := print('RAN'))",
]
WORDS = "x y g t a b 0 1 2 .5 1e308 9**9**9 -1 True None I( C( Q( log( exp( np.where( np. bs( cr( poly( center( where("
WORDS += " max( Sum df= levels= ( ) ) ) [ ] { } , + - * ** / : ^ % < == & ~ | ` ' \" # \\ . ; = @ if else for in lambda"
WORDS = [*WORDS.split(), "`a'`", "'a'", " ", "\n", "\0", "é", "ｘ", *PAYLOADS[2:5]]  # noqa: RUF001
COLUMNS = {"x": np.linspace(1, 2, 12), "y": np.arange(12), "g": np.array(list("abc") * 4, object), "a'": np.ones(12)}
_watch = threading.local()


def _audit(event, args):
    if getattr(_watch, "events", None) is not None:
        from_text = event == "exec" and getattr(args[0], "co_filename", "<").startswith("<")
        if (from_text and "RAN" in repr(args[0].co_consts)) or event in ("os.system", "subprocess.Popen"):
            _watch.events.append(event)


sys.addaudithook(_audit)


@pytest.fixture(autouse=True)
def nothing_runs(capfd):
    _watch.events = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jh.JaxhazWarning)
        yield
    events, _watch.events = _watch.events, None
    assert (events, capfd.readouterr().out) == ([], "")


def texts(seeds, count):
    """Random strings of tokens, and the seeds with a few tokens put in or characters taken out."""
    rng = random.Random(0)
    for _ in range(count):
        text = rng.choice(seeds) if rng.random() < 0.7 else "".join(rng.choices(WORDS, k=rng.randint(1, 8)))
        for _ in range(rng.randint(0, 2)):
            place = rng.randint(0, len(text))
            text = text[:place] + rng.choice(["", *WORDS]) + text[place + rng.choice([0, 0, 1, 3]) :]
        yield text


def accepted(read, cases):
    count = 0
    for case in cases:
        try:
            read(case)
            count += 1
        except jh.JaxhazError:
            continue
        except Exception as error:
            raise AssertionError(f"{case!r:.300} raised {error!r}") from error
    return count


def encode(text):
    assert np.isfinite(Encoding(text, COLUMNS, {}, np.ones(12))(COLUMNS)).all()


def test_known_attacks_are_refused_by_both_readers():
    assert accepted(encode, PAYLOADS) == accepted(jh.expression, PAYLOADS) == 0


@pytest.mark.slow
def test_the_covariate_reader():
    seeds = ["x + C(g, Sum):log(y + 1)", "bs(x, df=4) * g", "I(np.where(g == 'a', x, 2))", "(x + y)**2", *PAYLOADS]
    assert accepted(encode, texts(seeds, 6000)) > 300


@pytest.mark.slow
def test_the_hazard_reader():
    def read(text):
        model = jh.expression(text)
        model(**dict.fromkeys(model.parameters, 1.5)).hazard(2.0)

    seeds = ["a / (t + b) + t^2", "where(t < a, exp(-t), lambda)", "max(a, 2) * log(1 + t)", *PAYLOADS[2:6]]
    assert accepted(read, texts(seeds, 2500)) > 200


@pytest.mark.parametrize(
    "text", ["(" * 5000 + "x", "x" + "+x" * 100_000, "-" * 1900 + "x", "I(" * 900 + "x" + ")" * 900]
)
def test_huge_formulas_are_refused_at_once(text):
    assert accepted(encode, [text]) == accepted(jh.expression, [text]) == 0


def places(node, path=()):
    children = node.items() if isinstance(node, dict) else enumerate(node[:2]) if isinstance(node, list) else ()
    return [found for key, child in children for found in [(*path, key), *places(child, (*path, key))]]


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_a_saved_file(version, tmp_path):
    whole = json.loads((ROOT / "tests" / "api" / "saved" / f"version{version}.json").read_text())
    values = [None, True, 0, -1, 1e308, 10**400, "", "nan", "inf", "O", [], {}, [[]], [None], {"a": 1}, *PAYLOADS[:4]]
    values += [{"catalogue": "__class__"}, {"expression": PAYLOADS[2], "domains": {}, "form": "hazard"}]
    rng = random.Random(version)

    def load(change):
        (*parents, last), value = change
        document = node = copy.deepcopy(whole)
        for key in parents:
            node = node[key]
        node[last] = value
        (tmp_path / "fit.json").write_text(json.dumps(document))
        str(jh.load(tmp_path / "fit.json"))

    changes = [(path, value) for path in places(whole) for value in rng.sample(values, 8)]
    assert 0 < accepted(load, changes) < len(changes) / 2
