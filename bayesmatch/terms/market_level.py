"""Terms in the attributes of markets, and the market-level errors that their intervals need.

A policy that differs between states is seen in as many observations as there are states, however
many households are sampled. Without an error for each market, the model counts the households, and
the interval is several times too narrow.
"""

from collections.abc import Sequence

from formulaic.parser.types import Term

from bayesmatch.terms.basis import Basis
from bayesmatch.terms.formulas import SpecialTerm, parse_terms


def lacking_errors(basis: Basis, special: Sequence[SpecialTerm]) -> dict[Term, str]:
    """Each term that explains differences between markets with no error to match.

    Its value is the part in the partners' attributes, which ``pooled()`` should hold.
    """
    covered = _varying_freely(basis, special)
    parts = {term: basis.text_of(term, market=False) for term in _of_markets(basis)}
    return {term: part for term, part in parts.items() if _parsed(part) not in covered}


def parts_without_error(
    basis: Basis, special: Sequence[SpecialTerm], groups: Sequence[Sequence[str]]
) -> list[list[str]]:
    """Those terms of each group that markets share so far, and a last group of others in need."""
    taken, found = _varying_freely(basis, special), []
    for group in (*groups, lacking_errors(basis, special).values()):
        found.append([text for text in dict.fromkeys(group) if _parsed(text) not in taken])
        taken = taken + [_parsed(text) for text in group]
    return found


def _varying_freely(basis: Basis, special: Sequence[SpecialTerm]) -> list[Term]:
    """The terms that are inside a wrapper, or are crossed with a dummy for each market."""
    texts = [term.arguments[0] for term in special if term.surface is None]
    texts += [
        basis.text_of(term, market=False)
        for term in _of_markets(basis)
        if basis.has_market_dummies(term)
    ]
    return [term for text in texts for term in parse_terms(f"0 + {text}")]


def _of_markets(basis: Basis) -> list[Term]:
    columns = zip(basis.terms, basis.column_dims, strict=True)
    return list(dict.fromkeys(term for term, dims in columns if "market" in dims))


def _parsed(text: str) -> Term:
    return parse_terms(f"0 + {text}")[0]
