"""The one check of the types of a public function's arguments, made from its annotations."""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from numbers import Integral, Real
from types import UnionType
from typing import Any, Literal, ParamSpec, TypeVar, Union, get_args, get_origin

from akmvar.errors import InputError

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")

_WORDS = {
    bool: "True or False",
    int: "a whole number",
    float: "a number",
    str: "text",
    Sequence: "a list of texts",
    Mapping: "a dictionary",
    os.PathLike: "a path",
    type(None): "",
}


def checked(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """Refuse an argument of the wrong type. Other annotations than those in _WORDS go unchecked."""
    signature = inspect.signature(function)

    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Value:
        try:
            bound = signature.bind(*args, **kwargs)
        except TypeError:
            return function(*args, **kwargs)  # Python's own message names the function
        for name, value in bound.arguments.items():
            hint = signature.parameters[name].annotation
            hint = eval(hint, function.__globals__) if isinstance(hint, str) else hint
            bound.arguments[name] = _accepted(name, value, hint)
        return function(*bound.args, **bound.kwargs)

    return call


def _accepted(name: str, value: Any, hint: Any) -> Any:
    """The value, with any other collection of names made a list."""
    options = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
    choices = [choice for o in options if get_origin(o) is Literal for choice in get_args(o)]
    kinds = [get_origin(o) or o for o in options if get_origin(o) is not Literal]
    of_texts = all(get_args(o) == (str,) for o in options if get_origin(o) is Sequence)
    if not of_texts or not all(kind in _WORDS for kind in kinds):
        return value
    if os.PathLike in kinds:
        kinds.remove(str)
    given = value
    if Sequence in kinds and isinstance(value, Iterable) and getattr(value, "ndim", 1) == 1:
        if isinstance(value, set | frozenset):
            value = sorted(value, key=str)
        elif not isinstance(value, str | bytes | list | tuple | Mapping):
            value = list(value)
    if isinstance(value, str) and value in choices or any(_is(kind, value) for kind in kinds):
        return value
    words = [
        *(choice if choice.isalnum() else repr(choice) for choice in choices),
        *filter(None, map(_WORDS.get, kinds)),
    ]
    wanted = f"{', '.join(words[:-1])} or {words[-1]}" if words[1:] else words[0]
    shown = repr(given)
    shown = shown if len(shown) < 50 and "\n" not in shown else f"this {type(given).__name__}"
    raise InputError(f"{name} must be {wanted}, not {shown}.")


def _is(kind: Any, value: Any) -> bool:
    if kind is bool:  # text such as "no" would otherwise count as true
        return value is None or getattr(value, "ndim", 0) == 0 and _is_flag(value)
    if kind is Sequence:
        return isinstance(value, list | tuple) and all(_is(str, item) for item in value)
    # A whole number serves as text: it is a column's position.
    wider = {int: Integral, float: Real, str: str | Integral, os.PathLike: str | os.PathLike}
    return isinstance(value, wider.get(kind, kind)) and not isinstance(value, bool)


def _is_flag(value: Any) -> bool:
    value = value.item() if hasattr(value, "item") else value  # NumPy's scalars
    return isinstance(value, Real) and value in (0, 1)
