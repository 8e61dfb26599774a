"""The syntax of formulas: their kinds of term, and the factors that each term multiplies."""

import ast
import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term, Token

from bayesmatch.errors import SpecificationError, warn
from bayesmatch.terms.limits import check_coefficients, spell_count
from bayesmatch.terms.surfaces import SURFACES

WRAPPERS = ("by_market", "pooled", "random_walk")
_MAX_STEPS = 2_000_000  # products of two terms, of which formulaic does 200,000 a second
_CALL = re.compile(r"(\w+)\s*\((.*)\)", re.DOTALL)
_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")
_LETTER = r"(?:[^\W\d]|[^\x00-\x7f\s])"  # any script's, with the marks that \w leaves out
_FACTOR = re.compile(
    rf"(?P<other>{_QUOTED.pattern}|%\w+%|\d[\w.]*)|`[^`]+`|\{{"
    rf"|(?P<name>{_LETTER}(?:{_LETTER}|[\d.])*)"
)
_PLACEHOLDER = re.compile(r"(?<!\w)_\d+_(?!\w)")


@dataclass
class SpecialTerm:
    """A term such as ``cells()``, ``pooled(1)`` or ``by_market(smooth(man_age))``."""

    text: str
    wrapper: str | None = None
    time: str | None = None
    surface: str | None = None
    arguments: list[str] = field(default_factory=list)
    """Those of the surface, or the one formula inside the wrapper."""

    @property
    def is_every_cell(self) -> bool:
        """Whether it is ``cells()`` of the whole table, with or without a wrapper."""
        return self.surface == "cells" and not self.arguments


@dataclass(frozen=True)
class Wrapped:
    """A formula's linear terms inside ``by_market()``, and those inside the other wrappers."""

    formula: str
    own: list[Term]
    shrunk: list[Term]

    @classmethod
    def of(cls, formula: str, special: list[SpecialTerm]) -> "Wrapped":
        """From the special terms of this formula."""
        found = cls(formula, [], [])
        for term in special:
            if term.surface is None:
                terms = found.own if term.wrapper == "by_market" else found.shrunk
                terms.extend(parse_terms(f"0 + {term.arguments[0]}"))
        return found


def split_terms(formula: str) -> tuple[str, list[SpecialTerm]]:
    """The formula that formulaic reads, with every wrapped linear term, and the special terms."""
    unquoted = _QUOTED.sub("''", formula)
    if "~" in re.sub(r"\(.*\)", "", unquoted, flags=re.DOTALL):
        raise SpecificationError(f"Write only the right-hand side of {formula!r}, with no ~.")
    if re.search(r"#|\b[ic]\.[A-Za-z_]", unquoted):
        raise SpecificationError(
            f"{formula!r} is in Stata's syntax. Write C(x) for i.x, x for c.x, a:b for a#b and "
            "a * b for a##b, and join the terms with +."
        )
    if re.search(r"\bflexible\s*\(", unquoted):
        raise SpecificationError(
            f"In {formula!r}, flexible() is out of place. Add it once, as a whole term of the "
            "surplus, as in 'man_age + flexible()'. It allows for several markets by itself."
        )
    linear, special = [], []
    for piece in _split(formula, "+-"):
        text = piece.lstrip("+").strip()
        term = _special(text)
        if term is not None:
            special.append(term)
        elif _mentions_special(text):
            raise SpecificationError(
                f"In {text!r}, {', '.join([*WRAPPERS, *SURFACES])} can only be added to a formula "
                "as whole terms, as in 'man_age + by_market(1) + cells()'."
            )
        elif text:
            linear.append(piece)
    wrapped = [f"+ {term.arguments[0]}" for term in special if term.surface is None]
    for term in special:
        if term.surface is None and "1" not in parse_terms(f"1 + {term.arguments[0]}"):
            warn(
                f"{term.text} also removes the intercept that the markets share. Leave out the 0 "
                "or the - 1: an intercept varies over markets only where the 1 is written."
            )
    shared = [
        SpecialTerm(
            f"{term.surface}({', '.join(term.arguments)})", None, None, term.surface, term.arguments
        )
        for term in special
        if term.surface and term.wrapper in ("pooled", "random_walk")
    ]
    unique = {"".join(term.text.split()): term for term in shared + special}
    return " ".join(linear + wrapped).strip().lstrip("+").strip() or "1", list(unique.values())


def take_out_flexible(formula: str) -> tuple[str, str | None]:
    """The formula without its term ``flexible()``, and what is in the brackets if it has that."""
    pieces = _split(formula, "+-")
    for place, piece in enumerate(pieces):
        text = piece.lstrip("+").strip()
        call = _CALL.fullmatch(text)
        if call and call[1] == "flexible" and len(_split(text, "*:/")) == 1:
            rest = "".join(pieces[:place] + pieces[place + 1 :])
            return rest.strip().lstrip("+").strip(), call[2].strip()
    return formula, None


def written_alone(formula: str) -> list[Term]:
    """The terms that stand by themselves, and do not come of a product or of a wrapper."""
    pieces = (piece.lstrip("+").strip() for piece in _split(formula, "+-"))
    plain = [text for text in pieces if text and text[0] != "-" and _special(text) is None]
    expansions = (parse_terms(f"0 + {text}") for text in plain)
    return [terms[0] for terms in expansions if len(terms) == 1]


def _mentions_special(text: str) -> bool:
    called = re.findall(r"(\w+)\s*\(", _QUOTED.sub("", text))
    return any(name in WRAPPERS or name in SURFACES for name in called)


def _special(text: str) -> SpecialTerm | None:
    call = _CALL.fullmatch(text)
    if call is None or call[1] not in (*WRAPPERS, *SURFACES) or len(_split(text, "*:/")) > 1:
        return None
    name = call[1]
    arguments = [part.lstrip(",").strip() for part in _split(call[2], ",") if part.strip()]
    if name in SURFACES:
        return SpecialTerm(text, surface=name, arguments=arguments)
    if not 1 <= len(arguments) <= (2 if name == "random_walk" else 1):
        raise SpecificationError(
            f"{text!r} takes the terms that vary, joined by +, as in {name}(1 + man_age)."
        )
    time = re.sub(r"^time\s*=\s*", "", arguments[1]) if arguments[1:] else "market"
    inner = _special(arguments[0]) if len(_split(arguments[0], "+-")) == 1 else None
    if inner is not None and inner.wrapper is None:
        return SpecialTerm(text, name, time, inner.surface, inner.arguments)
    if _mentions_special(arguments[0]):
        raise SpecificationError(
            f"{text!r} is nested too deeply. Give each of {', '.join(SURFACES)} its own {name}()."
        )
    return SpecialTerm(text, name, time, None, arguments[:1])


def split_options(arguments: list[str]) -> tuple[list[str], dict[str, str]]:
    """A term's plain arguments, and the text of each that is written as ``name=value``."""
    matches = [re.fullmatch(r"(\w+)\s*=(?!=)\s*(.*)", text, re.DOTALL) for text in arguments]
    plain = [text for text, option in zip(arguments, matches, strict=True) if option is None]
    return plain, {option[1]: option[2] for option in matches if option}


def _split(text: str, separators: str) -> list[str]:
    """Cut before each separator that is outside brackets and quotes."""
    cuts = [k for k, depth in _depths(text) if depth == 0 and text[k] in separators]
    return [text[start:end] for start, end in pairwise([0, *cuts, len(text)])]


def _depths(text: str, start: int = 0) -> Iterator[tuple[int, int]]:
    """The position of each character outside quotes, and the brackets that are open after it."""
    position, depth = start, 0
    while position < len(text):
        if quoted := _QUOTED.match(text, position):
            position = quoted.end()
            continue
        depth += (text[position] in "([{") - (text[position] in ")]}")
        yield position, depth
        position += 1


def parse_terms(formula: str) -> list[Term]:
    """Formulaic's terms of a formula. Each factor has its text as written in its metadata."""
    skeleton, factors = _take_out_factors(formula)
    try:
        _check_expansion(formula, DefaultFormulaParser().get_ast(skeleton))
        parsed = Formula(skeleton)
    except SpecificationError:
        raise
    except (FormulaicError, SyntaxError, ValueError) as error:
        reason = re.sub(r"\x1b\[[0-9;]*m|[⧛⧚]", "", str(error)).splitlines()[0]
        reason = _PLACEHOLDER.sub(lambda name: factors[name[0]].expr, reason)
        raise SpecificationError(
            f"{formula!r} is not a valid formula: {reason} Put arithmetic and comparisons inside "
            "I(), as in 'man_age + I(woman_age >= man_age)'."
        ) from None
    if not isinstance(parsed, SimpleFormula):
        raise SpecificationError(
            f"{formula!r} has several parts. Join its terms with +, not | or ~, and put "
            "conditions inside I()."
        )
    return [Term([factors.get(factor.expr, factor) for factor in term.factors]) for term in parsed]


def _check_expansion(formula: str, tree: ASTNode | Token | None) -> None:
    """Refuse products and powers of too many terms, before formulaic multiplies them out."""
    most: dict[int, tuple[int, frozenset[str]]] = {}  # of each operation: its terms, and its names

    def of(node: ASTNode | Token) -> tuple[int, frozenset[str]]:
        return most.get(id(node)) or (1, frozenset([str(node)]))

    for node, _ in reversed(list(_operations(tree))):
        symbol = node.operator.symbol
        (left, names), (right, others) = of(node.args[0]), of(node.args[-1])
        count = steps = left + right
        if symbol in ("*", ":"):
            count = steps = left * right + (left + right if symbol == "*" else 0)
        elif symbol in ("**", "^") and (exponent := _exponent(node.args[1])):
            count = sum(math.comb(left, k + 1) for k in range(min(exponent, left, 64)))
            steps, others = exponent * left ** min(exponent, 64), frozenset()
        most[id(node)] = (min(count, 2 ** len(names | others)), names | others)
        subject = f"{formula!r:.200} expands into terms with up to"
        check_coefficients(of(node)[0], subject, "Use a lower power, or fewer terms in products.")
        if steps > _MAX_STEPS:
            raise SpecificationError(
                f"{formula!r:.200} takes {spell_count(steps)} products of terms to expand. Outside "
                "I(), (a + b + c)**2 gives the terms and their pairs, and a * b * c gives every "
                "interaction. Use a lower power, or put arithmetic inside I()."
            )


def _exponent(node: ASTNode | Token) -> int:
    """The power that formulaic reads, which is its first token; zero if that is no whole number."""
    while isinstance(node, ASTNode) and node.args:
        node = node.args[0]
    try:
        return int(str(node), 0)
    except ValueError:
        return 0


def _take_out_factors(formula: str) -> tuple[str, dict[str, Factor]]:
    """The formula with a placeholder for each name and call, and the factor behind each.

    Formulaic then sees only the algebra of terms. Left to read the factors, it would evaluate them
    by rules of its own, and stop at a bracket inside a label or at a vowel sign inside a name.
    """
    placeholders: dict[str, str] = {}
    factors: dict[str, Factor] = {}

    def take_out(written: str) -> str:
        text = written[1:-1] if written[0] + written[-1] in ("{}", "``") else written
        name = _standard_spelling(text)
        placeholder = placeholders.setdefault(name, f"_{len(placeholders)}_")
        factors[placeholder] = Factor(name, eval_method="lookup", metadata={"text": text})
        return placeholder

    return replace_factors(formula, take_out), factors


def replace_factors(formula: str, replace: Callable[[str], str]) -> str:
    """The formula with each name, call, ``{expression}`` and `` `name` `` replaced."""
    pieces, position = [], 0
    while found := _FACTOR.search(formula, position):
        end = found.end()
        if found[0] == "{" or (found["name"] and formula[end : end + 1] in ("(", "[")):
            opening = end if found["name"] else found.start()
            closing = (k for k, depth in _depths(formula, opening) if depth == 0)
            end = next(closing, len(formula)) + 1
        text = formula[found.start() : end]
        pieces += [formula[position : found.start()], text if found["other"] else replace(text)]
        position = end
    return "".join([*pieces, formula[position:]])


def _standard_spelling(text: str) -> str:
    """With Python's own spacing and quotes, which is how the factor's columns are named."""
    try:
        return text if text.isidentifier() else ast.unparse(ast.parse(text.strip(), mode="eval"))
    except (SyntaxError, ValueError, RecursionError):
        return text  # `expressions.parse` will say what is wrong with it


def lost_arithmetic(formula: str, is_numeric: Callable[[Factor], bool]) -> list[str]:
    """A warning for each operator that was probably meant as arithmetic, and is not.

    Outside ``I()``, operators combine sets of terms: x**2, x^2 and x*x are all x, a - b is a, and
    a / b is a + a:b.
    """
    skeleton, factors = _take_out_factors(formula)

    def terms(node: ASTNode | Token) -> set[frozenset[str]]:
        """The factors of each of its terms but the constant."""
        found = (frozenset(f.expr for f in term.factors) for term in node.to_terms(context={}))
        return {names.intersection(factors) for names in found} - {frozenset()}

    def spell(names: Iterable[frozenset[str]]) -> str:
        return " and ".join(sorted(":".join(factors[n].expr for n in sorted(t)) for t in names))

    def are_numeric(names: set[frozenset[str]]) -> bool:
        return bool(names) and all(is_numeric(factors[name]) for term in names for name in term)

    tree = DefaultFormulaParser().get_ast(skeleton)
    kept, effects = frozenset().union(*terms(tree)), []
    for node, is_outermost in _operations(tree):
        symbol, left, right = node.operator.symbol, terms(node.args[0]), terms(node.args[-1])
        if symbol == "-" and not right:
            number = str(node.args[-1])
            if left and (number != "1" or not is_outermost):
                effects.append(f"- {number} subtracts nothing from {spell(left)}")
        elif symbol == "-":
            lost = {term for term in right if term not in left or not term <= kept}
            if lost := right if len(node.args) == 1 else lost:
                effects.append(f"- leaves out the term {spell(lost)}, and subtracts nothing")
        elif symbol in ("**", "^") and left and terms(node) == left and str(node.args[1]) != "1":
            effects.append(f"{symbol} leaves {spell(left)} unchanged, and raises it to no power")
        elif symbol in ("*", ":", "/") and (twice := _crossed_with_itself(left, right)):
            effects.append(f"{symbol} counts {spell(twice)} once, and does not square it")
        elif symbol == "/" and are_numeric(left) and are_numeric(right):
            effects.append(f"/ multiplies {spell(left)} by {spell(right)}, and does not divide")
    return [
        f"In the formula {formula!r}, {effect}. Arithmetic goes inside I(), as in I(man_age**2) "
        "or I(man_age - woman_age)."
        for effect in dict.fromkeys(effects)
    ]


def _operations(tree: ASTNode | Token) -> Iterator[tuple[ASTNode, bool]]:
    """Each operation, and whether it is part of the formula's own sum, where - 1 has a meaning."""
    waiting = [(tree, True)]
    while waiting:
        node, is_outermost = waiting.pop()
        if isinstance(node, ASTNode) and node.args:
            yield node, is_outermost
            first, *rest = node.args
            waiting.append((first, is_outermost and node.operator.symbol in ("+", "-")))
            waiting += [(argument, False) for argument in rest]


def _crossed_with_itself(
    left: set[frozenset[str]], right: set[frozenset[str]]
) -> set[frozenset[str]]:
    """The terms of one side of a product that a term of the other already holds."""
    return {
        min(one, other, key=len) for one in left for other in right if one <= other or other <= one
    }
