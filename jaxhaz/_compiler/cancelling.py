"""Looking for a way to write a sum in which what cancels has cancelled on paper.

1 - exp(-x), 1 - a / (a + b) and 1 - (1 - u) all lose their digits to a 1 that is hidden in a factor. Spelling that
factor out, as 1 + expm1(-x) or a sum, lets the ones meet.
"""

from __future__ import annotations

from collections.abc import Iterator

from jaxhaz._compiler.monomials import ONE, Atom, Monomial, collected, expm1

# How many ways of writing one sum are tried, and the most terms and the highest power that are multiplied out.
_MOST_TRIED, _MOST_TERMS, _HIGHEST_POWER = 40, 16, 4


def factored(terms: list[Monomial], denominators: bool = False) -> tuple[Monomial, list[Monomial]]:
    """A factor that all the terms share, and what is left of each term.

    With `denominators`, the terms are also put over a common denominator, made of the sums and logs that divide any of
    them.
    """
    common = {}
    for atom in {atom: None for term in terms for atom in term.factors}:
        powers = [term.factors.get(atom, 0) for term in terms]
        if min(powers) > 0 or (denominators and (atom.spelled or atom.kind == "log") and min(powers) % 1 == 0):
            common[atom] = min(powers)
        elif max(powers) < 0:
            common[atom] = max(powers)
    shared = Monomial(1.0, common)
    return shared, collected(term / shared for term in terms) if shared.factors else terms


def _spelled_out(term: Monomial, atom: Atom) -> list[Monomial]:
    """The terms that `term` becomes when `atom` is replaced by the sum that it stands for, and multiplied out."""
    power = term.factors.get(atom, 0)
    products = [term / Monomial(1.0, {atom: power})]
    if atom.kind == "exp" and power:
        return [products[0], products[0] * expm1(atom.parts[0] * power)]
    if power not in range(1, _HIGHEST_POWER + 1):
        return [term]
    for _ in range(int(power)):
        products = collected(each * part for each in products for part in atom.spelled)
    return products


def rewritings(terms: list[Monomial]) -> Iterator[tuple[Monomial, list[Monomial]]]:
    """Other ways to write a sum, as a factor and terms, those that spell out the fewest atoms first."""
    waiting, seen = [(ONE, terms)], {frozenset(terms)}
    if (cleared := factored(terms, denominators=True))[0].factors:
        waiting.append(cleared)
        yield cleared
    for outside, current in waiting:
        for atom in {atom: None for term in current for atom in term.factors if atom.spelled or atom.kind == "exp"}:
            spelled = collected(each for term in current for each in _spelled_out(term, atom))
            if len(spelled) > _MOST_TERMS or frozenset(spelled) in seen:
                continue
            if len(seen) > _MOST_TRIED:
                return
            seen.add(frozenset(spelled))
            waiting.append((outside, spelled))
            shared, rest = factored(spelled)
            yield outside * shared, rest
