"""Reading a covariate formula into terms, by Wilkinson and Rogers' notation. A term is a product of factors."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NoReturn, TypeAlias

from jaxhaz.errors import ModelError
from jaxhaz.regression.factors import QUOTED, Factor, column_factor, computed_factor

Term: TypeAlias = tuple[Factor, ...]

# Far above any real formula. They keep a damaged or hostile one from taking all the time or memory there is.
_LONGEST, _MOST_TERMS, _DEEPEST, _HIGHEST_ORDER = 100_000, 5000, 50, 8
_TOKEN = re.compile(r"\s*(?:(?P<sign>\*\*|%in%|[-+*/:^()~|])|`(?P<quoted>[^`]*)`|(?P<word>[\w.]+)|(?P<brace>\{))")
_INSIDE = re.compile(QUOTED + r"|[(){}\[\]]")
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 2, ":": 3, "**": 4, "^": 4}


def closing(formula: str, start: int) -> int:
    """Where the bracket that opens at `start` has closed."""
    depth = 0
    for found in _INSIDE.finditer(formula, start):
        depth += (found[0] in "({[") - (found[0] in ")}]")
        if not depth:
            return found.end()
    raise SyntaxError(f"the `{formula[start]}` at character {start + 1} is never closed")


def _tokens(formula: str) -> Iterator[str | Factor]:
    """The signs and the factors of a formula, in order. A call or an expression in braces is one factor."""
    place, last = 0, len(formula.rstrip())
    while place < last:
        if (found := _TOKEN.match(formula, place)) is None:
            raise SyntaxError(f"`{formula[place:].lstrip()[0]}` has no meaning there. Put an odd name in backticks")
        place, word = found.end(), found["word"]
        if found["sign"]:
            yield found["sign"]
        elif found["brace"]:
            place = closing(formula, place - 1)
            yield computed_factor(formula[found.end() : place - 1], formula)
        elif word and formula[place : place + 1] == "(":
            place = closing(formula, place)
            yield computed_factor(formula[found.start("word") : place], formula)
        elif word and re.fullmatch(r"[0-9]+\.?[0-9]*|\.[0-9]+", word):
            yield computed_factor(word, formula)
        else:
            yield column_factor(word or found["quoted"])


def _distinct(terms: Iterable[Term]) -> list[Term]:
    kept: dict[frozenset[Factor], Term] = {}
    for count, term in enumerate(terms):
        kept.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        if count > 20 * _MOST_TERMS or len(kept) > _MOST_TERMS or len(set(term)) > _HIGHEST_ORDER:
            raise SyntaxError(f"it has more than {_MOST_TERMS} terms, or one of more than {_HIGHEST_ORDER} factors")
    return list(kept.values())


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct(a + b for a, b in itertools.product(left, right))


def _combined(sign: str, left: list[Term], right: list[Term]) -> list[Term]:
    """The terms that one of the formula's binary signs makes from the terms on its two sides."""
    if sign == "-":
        gone = set(map(frozenset, right))
        if any(factor.calls("offset") for term in gone - set(map(frozenset, left)) for factor in term):
            raise SyntaxError(
                "a minus removes a term, and there is no such offset to remove. To subtract x, add offset(-x)"
            )
        return [term for term in left if frozenset(term) not in gone]
    if sign in ("/", "%in%"):
        outer, inner = (left, right) if sign == "/" else (right, left)
        return _distinct([*outer, *_crossed([tuple(itertools.chain(*outer))], inner)])
    if sign in ("**", "^"):
        power = right[0][0].number if len(right) == 1 and len(right[0]) == 1 else None
        if power is None or power not in range(1, _HIGHEST_ORDER + 1):
            raise SyntaxError(f"`{sign}` crosses terms, so a small whole number must follow. For a power write I(x**2)")
        return functools.reduce(_crossed, [left] * int(power))
    return _distinct([*(left + right) * (sign != ":"), *(_crossed(left, right) if sign != "+" else ())])


class _TermParser:
    def __init__(self, formula: str) -> None:
        self.formula, self.left = formula, list(_tokens(formula))[::-1]
        # As in R, the last 0 or 1 that stands alone decides, and a minus before it reverses its meaning.
        self.has_intercept, self._is_removing = True, False

    def refuse(self) -> NoReturn:
        if not self.left:
            raise SyntaxError("it ends where a term should follow")
        if self.left[-1] in ("~", "|"):
            raise ModelError(f'Give only the covariates, as in "age + C(group)", not {self.formula!r}.')
        raise SyntaxError(f"`{getattr(self.left[-1], 'label', self.left[-1])}` is out of place")

    def operand(self, least: int, depth: int) -> list[Term]:
        """Read the terms of the next factor, signed operand or bracket.

        A lone 0 or 1 also says whether there is an intercept.
        """
        if depth > _DEEPEST:
            raise SyntaxError(f"it nests more than {_DEEPEST} deep")
        if not self.left or (isinstance(self.left[-1], str) and self.left[-1] not in ("(", "+", "-")):
            self.refuse()
        token = self.left.pop()
        if isinstance(token, Factor):
            if token.number in (0, 1) and self.left[-1:] in ([], ["+"], ["-"], [")"]) and least <= _PRECEDENCE["*"]:
                self.has_intercept = bool(token.number) != self._is_removing
            return [(token,)]
        terms = self.signed_terms(token, 1 if token == "(" else 2, depth + 1)
        if token == "(":
            if self.left[-1:] != [")"]:
                self.refuse()
            self.left.pop()
        return [] if token == "-" else terms

    def signed_terms(self, sign: str, least: int, depth: int) -> list[Term]:
        """The terms that follow a sign, with a record meanwhile of whether they are being removed."""
        self._is_removing ^= sign == "-"
        terms = self.terms(least, depth)
        self._is_removing ^= sign == "-"
        return terms

    def terms(self, least: int, depth: int) -> list[Term]:
        """The terms up to the first operator whose precedence is under `least`."""
        terms = self.operand(least, depth)
        while self.left and isinstance(sign := self.left[-1], str) and _PRECEDENCE.get(sign, 0) >= least:
            self.left.pop()
            if sign == "+" and self.left[-1:] == ["-"]:
                sign = str(self.left.pop())
            terms = _combined(sign, terms, self.signed_terms(sign, _PRECEDENCE[sign] + 1, depth + 1))
        return terms


def parsed(formula: str) -> tuple[bool, list[Term]]:
    """Whether the formula has an intercept, and its other terms."""
    try:
        if len(formula) > _LONGEST:
            raise SyntaxError(f"it is over {_LONGEST:,} characters long")
        parser = _TermParser(formula)
        terms = parser.terms(1, 0)
        if parser.left:
            parser.refuse()
    except SyntaxError as error:
        raise ModelError(f"Cannot read the formula {formula!r:.200}: {error.msg}.") from None
    return parser.has_intercept, [term for term in terms if any(factor.number is None for factor in term)]


def terms_of(formula: str) -> list[Term]:
    """The terms, those of fewest factors first. The model's own parameters are the intercept, so it is left out."""
    terms = parsed(formula)[1]
    if not any(factor.variables for term in terms for factor in term):
        raise ModelError(f"The formula {formula!r} names no covariate.")
    return sorted(terms, key=lambda term: sum(factor.number is None for factor in term))
