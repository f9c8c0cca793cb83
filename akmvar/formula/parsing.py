"""A formula's text as terms, each a product of expressions. Nothing here evaluates anything."""

import ast
import math
import re
import warnings
from collections import Counter
from itertools import chain
from typing import Any, NamedTuple

from akmvar.errors import InputError
from akmvar.formula.dialects import MAX_COLUMNS, quoted, respell
from akmvar.io import Source
from akmvar.options import Names, texts_of

MAX_CHARACTERS = 20_000

Term = tuple[ast.expr, ...]

# Quoted text, a column name in backticks, the power sign of R and Stata, or Python's comment.
_SPECIAL = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`|\^|(#)""")
_ESCAPED = re.compile(r"_quoted_([0-9a-f]*)_")
_LOGIC = re.compile(r"""("[^"]*"|'[^']*'|!=)|~=|&&?|\|\|?|[!~]|%in%""")
_WORDS = {"~=": "!=", "%in%": " in "} | {
    mark: f" {word} "
    for word, marks in (("and", ("&", "&&")), ("or", ("|", "||")), ("not", ("!", "~")))
    for mark in marks
}
_BASE_KEYWORDS = ("base", "ref", "reference")
_CONTRASTS = ("contr.treatment", "Treatment")


class Formula(NamedTuple):
    terms: list[Term]
    bases: dict[str, object]  # the level that the user chose, by the spelling of its C(...)
    repeated: list[ast.expr]  # factors that a product holds twice, and the grammar only once
    unmatched: list[str]  # what a minus sign was to remove, and no term holds


def parse_formula(given: Names, source: Source) -> Formula:
    """Expand `a * b`, `(a + b)**2` and the rest of Formulaic's grammar, without an intercept."""
    formula = " + ".join(texts_of(given))
    if len(formula) > MAX_CHARACTERS:
        raise InputError(f"A formula may have at most {MAX_CHARACTERS:,} characters.")
    found = Formula([], {}, [], [])
    if text := _SPECIAL.sub(_escape, respell(formula, source)).strip():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Python's remarks on odd literals
            terms = _plain_sum(text) or _expanded(text, formula, found)
        plain = [
            {spelling(n): n for n in (_without_base(n, found.bases) for n in t)} for t in terms
        ]
        found.terms.extend({frozenset(term): tuple(term.values()) for term in plain}.values())
    return found


def parse_expression(text: str) -> ast.expr:
    """One expression, in which & and | bind less tightly than a comparison, as in Stata and R."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"A condition may have at most {MAX_CHARACTERS:,} characters.")
    plain = _LOGIC.sub(lambda m: m[1] or _WORDS[m[0]], _SPECIAL.sub(_escape, text))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Python's remarks on odd literals
            return ast.parse(f"({plain})", mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"Cannot read the condition {text[:80]!r}. Compare with ==, !=, < or >, put text in "
            "quotes, and join with & or |, as in (year >= 2010) & (region == 'north')."
        ) from None


def _without_base(node: ast.expr, bases: dict[str, object]) -> ast.expr:
    """C(x) for C(x, base=b), so that the names of terms do not depend on the base."""
    if not isinstance(node, ast.Call) or spelling(node.func) != "C" or _is_plain(node):
        return node
    choices = _choices(node.args[1:], node)
    if len(choices) == 1 and isinstance(call := choices[0], ast.Call):
        choices = _choices(call.args, call) if spelling(call.func) in _CONTRASTS else []
    elif node.args[1:]:
        choices = []
    try:
        (base,) = map(ast.literal_eval, choices)
        plain = ast.Call(node.func, [node.args[0]], [])
    except (ValueError, TypeError, IndexError):
        raise InputError(
            f"C takes a column and perhaps its base level, unlike {spelling(node)[:80]}. Write "
            "C(year), C(year, base=2003) or C(region, base='north'), and cross with C(year):age."
        ) from None
    if bases.setdefault(spelling(plain), base) != base:
        raise InputError(f"{spelling(plain)} is given two base levels.")
    return plain


def _is_plain(call: ast.Call) -> bool:
    return len(call.args) == 1 and not call.keywords


def _choices(arguments: list[ast.expr], call: ast.Call) -> list[ast.expr]:
    known = all(item.arg in _BASE_KEYWORDS for item in call.keywords)
    return [*arguments, *(item.value for item in call.keywords)] if known else []


def spelling(node: ast.expr) -> str:
    """An expression as the user would write it."""
    return _ESCAPED.sub(lambda found: bytes.fromhex(found[1]).decode(), ast.unparse(node))


def written(node: ast.expr) -> str:
    """The same with its backticks, so that it can be pasted into a formula."""
    return _ESCAPED.sub(lambda found: quoted(bytes.fromhex(found[1]).decode()), ast.unparse(node))


def _escape(found: re.Match[str]) -> str:
    if found[3]:
        raise InputError("# cannot stand inside a function. For a product there, write *.")
    if found[2] is not None:
        return f"_quoted_{found[2].encode(errors='replace').hex()}_"
    return found[1] or "**"


def _plain_sum(text: str) -> list[Term] | None:
    """The terms of `a + f(b)`, the usual case, which then need not wait for Formulaic's import."""
    try:
        node = ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None
    summands = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        summands.append(node.right)
        node = node.left
    summands.append(node)
    if all(isinstance(summand, ast.Name | ast.Call) for summand in summands):
        return [(summand,) for summand in reversed(summands)]
    return None


def _expanded(text: str, formula: str, found: Formula) -> list[Term]:
    from formulaic.parser import DefaultFormulaParser

    if {"~", "|"} & set(re.sub(r"\(.*\)|\{.*\}", "", text)):
        raise InputError(
            f"Give only the terms, with no '~' or '|', in {formula[:80]!r}. The outcome and the "
            "effects have options of their own, such as --outcome and --absorb."
        )
    parser = DefaultFormulaParser(include_intercept=False)
    try:
        tree = parser.get_ast(text)
        if _most_terms(tree) > MAX_COLUMNS:
            raise InputError(f"{formula[:80]!r} expands past the limit of {MAX_COLUMNS:,} terms.")
        _note_losses(tree, found)
        terms = [term.factors for term in parser.get_terms(text).root]
        products = [
            tuple(map(_expression, term)) for term in terms if str(term[0]) != "1" or term[1:]
        ]
    except InputError:
        raise
    except Exception as error:  # Formulaic and Python's parser raise many types
        cause = (str(error).splitlines() or ["it is too deeply nested"])[0]
        cause = cause.partition("(tip:")[0].rstrip(". ")  # its tips are for its own evaluation
        raise InputError(
            f"Cannot read the formula {formula[:80]!r}: {cause}. Join terms with +, cross them "
            "with :, and put arithmetic inside I(...), as in age + C(year):age + I(age / 10)."
        ) from None
    return sorted(products, key=len)


def _expression(factor: Any) -> ast.expr:
    if factor.eval_method.value == "lookup":
        return ast.Name(factor.expr)
    return ast.parse(factor.expr.strip(), mode="eval").body


def _note_losses(node: Any, found: Formula) -> set[str]:
    """The factors below a node of Formulaic's tree. Arithmetic that it would ignore is noted."""
    if not hasattr(node, "operator"):
        return {str(node)} - {"0", "1", "None"}
    sides = [_note_losses(argument, found) for argument in node.args]
    symbol = node.operator.symbol
    if symbol in ("*", ":", "/", "in"):
        twice = [name for name, count in Counter(chain(*sides)).items() if count > 1]
        found.repeated.extend(ast.parse(name.strip(), mode="eval").body for name in twice)
    if symbol == "-":
        unmatched = sides[-1] - (sides[0] if sides[1:] else set())
        found.unmatched.extend(spelling(ast.Name(name)) for name in sorted(unmatched))
    return set().union(*sides)


def _most_terms(node: Any) -> int:
    """A bound on the work of expanding a node of Formulaic's tree, found without expanding it."""
    if not hasattr(node, "operator"):
        return 1
    sizes = [_most_terms(argument) for argument in node.args]
    symbol = node.operator.symbol
    if symbol == "**":
        if sizes[0] == 1:
            power = written(ast.Name(f"{node.args[0]}**{node.args[1]}"))
            raise InputError(f"In a formula, {power} is no power. Write I({power}).")
        # Formulaic forms every ordered product before it removes the repeats.
        return sizes[0] ** min(int(str(node.args[1])), 64)
    if symbol == "*":
        return math.prod(size + 1 for size in sizes) - 1
    return math.prod(sizes) if symbol == ":" else max(1, sum(sizes))
