"""A condition on rows, in the grammar of expressions. Its value is one, zero or NaN for unknown."""

import ast
from functools import reduce
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from akmvar.errors import InputError
from akmvar.formula.expressions import Evaluate, Expression, column_name, columns_in, function_name
from akmvar.formula.parsing import parse_expression, spelling
from akmvar.io import Batch, Selection, Source
from akmvar.io.arrays import TEXT, as_text, from_texts, present, to_numpy

_EXACT = 2**53  # beyond which a float cannot tell neighbouring ids apart


class Condition:
    """Unknown spreads as in SQL and R: `true | unknown` is true, and `false & unknown` is false."""

    def __init__(self, text: str, source: Source) -> None:
        self._source = source
        if not text.strip():
            raise InputError("The condition is empty. Give one, such as year >= 2010.")
        try:
            node = parse_expression(text)
            self.columns = source.prepare(columns_in(node))
            if not self.columns:
                raise InputError(f"The condition {text[:80]!r} uses no column.")
            self._test = self._compile(node)
        except RecursionError:
            raise InputError("The condition is too deeply nested.") from None

    @property
    def selection(self) -> Selection:
        return Selection(self.columns, self.verdicts)

    def verdicts(self, batch: Batch) -> np.ndarray:
        return np.broadcast_to(self._test(batch), batch.rows)

    def _compile(self, node: ast.expr) -> Evaluate:
        match node:
            case ast.BoolOp(op, operands):
                return _joined(list(map(self._compile, operands)), isinstance(op, ast.Or))
            case ast.UnaryOp(ast.Not(), operand):
                inner = self._compile(operand)
                return lambda batch: 1 - inner(batch)
            case ast.Compare(left, [_, _, *_] as ops, others):
                sides = zip(ops, pairwise([left, *others]), strict=True)
                links: list[ast.expr] = [ast.Compare(a, [op], [b]) for op, (a, b) in sides]
                return self._compile(ast.BoolOp(ast.And(), links))
            case ast.Compare(left, [ast.NotIn()], others):
                return self._compile(ast.UnaryOp(ast.Not(), ast.Compare(left, [ast.In()], others)))
            case ast.Compare(left, [ast.In()], [listed]):
                tests = [ast.Compare(left, [ast.Eq()], [item]) for item in _items(listed)]
                return _joined(list(map(self._compile, tests)), True)
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [right]) if _is_long(right):
                return self._id_test(left, spelling(right), isinstance(op, ast.Eq))
            case ast.Call(args=[argument], keywords=[]) if function_name(node) == "missing":
                return self._missing(argument)
        return self._plain(node)

    def _plain(self, node: ast.expr) -> Evaluate:
        if any(map(_is_long, ast.walk(node))):
            raise InputError(
                f"{spelling(node)[:80]} holds a whole number too long for arithmetic. Such a "
                "number can only follow a column and ==, != or in."
            )
        expression = Expression(node, self._source)

        def evaluate(batch: Batch) -> np.ndarray:
            values = np.asarray(expression.numbers(batch), float)
            if values.ndim > 1 or np.any((values != 0) & (values != 1) & ~np.isnan(values)):
                raise InputError(
                    f"{expression.name[:80]} is not true or false in every row. Compare it with "
                    "something, as in year >= 2010."
                )
            return values

        return evaluate

    def _id_test(self, left: ast.expr, digits: str, equal: bool) -> Evaluate:
        column = column_name(left)
        kind = None if column is None else self._source.label_type(column)
        if column is None or not (kind == TEXT or pa.types.is_integer(kind)):
            raise InputError(f"{spelling(left)[:80]} holds no number as long as {digits[:40]}.")
        test, wanted = pc.equal if equal else pc.not_equal, from_texts([digits])[0]
        return lambda batch: to_numpy(
            test(as_text(batch.as_labels(column)), wanted).cast(pa.float64()), np.nan
        )

    def _missing(self, node: ast.expr) -> Evaluate:
        labels = Expression(node, self._source).labels
        if not columns_in(node):
            raise InputError(f"missing takes a column, unlike {spelling(node)[:80]}.")
        return lambda batch: 1.0 - present(labels(batch))


def _is_long(node: ast.AST) -> bool:
    node = node.operand if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub) else node
    return isinstance(node, ast.Constant) and isinstance(node.value, int) and node.value >= _EXACT


def _items(node: ast.expr) -> list[ast.expr]:
    """Of (a, b), [a, b] or R's c(a, b)."""
    if isinstance(node, ast.Call) and function_name(node) == "c" and not node.keywords:
        items = node.args
    else:
        items = node.elts if isinstance(node, ast.Tuple | ast.List | ast.Set) else [node]
    if not items or any(map(columns_in, items)):
        raise InputError(f"After in, list some values, as in (1, 2), not {spelling(node)[:80]}.")
    return items


def _joined(tests: list[Evaluate], either: bool) -> Evaluate:
    """One test that is true decides an `or`, and one that is false an `and`."""

    def join(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        decided = (first == either) | (second == either)
        return np.where(decided, float(either), np.maximum(first, second))

    return lambda batch: reduce(join, (test(batch) for test in tests))
