"""The operators of a ContentFilter, on plain values. None is Part 4's NULL, which is neither true nor false."""

import fnmatch
import operator
import re
from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

from asyncua import ua

Operators, Types = ua.FilterOperator, ua.VariantType
_TRUTHS = {"true": True, "1": True, "false": False, "0": False}
_LIKE_PARTS = re.compile(r"\\(.)|\[(\^?)([^\]]+)\]|(.)", re.DOTALL)
_LONGEST_PATTERN = 200


def _simple(value: Any) -> Any:
    """The types that convert implicitly to a string or a number, converted."""
    if isinstance(value, ua.LocalizedText):
        return value.Text or ""
    if isinstance(value, ua.QualifiedName):
        return value.Name or ""
    if isinstance(value, ua.NodeId):
        return ua.NodeId(value.Identifier, value.NamespaceIndex).to_string()
    return value.value if isinstance(value, ua.StatusCode) else value


def _as_type_of(other: Any, value: Any) -> Any:
    if isinstance(value, str) and isinstance(other, int | float):
        return _TRUTHS[value.lower()] if isinstance(other, bool) else float(value)
    return value


def _compare(holds: Callable[[Any, Any], Any], left: Any, right: Any) -> bool | None:
    if left is None or right is None:
        return None
    try:
        left, right = _simple(left), _simple(right)
        return bool(holds(_as_type_of(right, left), _as_type_of(left, right)))
    except (KeyError, TypeError, ValueError):  # operands that cannot be converted make it false
        return False


def _truth(value: Any) -> bool | None:
    if isinstance(value, str):
        return _TRUTHS.get(value.lower())
    return value if isinstance(value, bool) else None


def _decided_by(decisive: bool, *values: Any) -> bool | None:
    """One false operand decides an And, and one true operand an Or."""
    truths = [_truth(value) for value in values]
    return decisive if decisive in truths else None if None in truths else not decisive


def _not(value: Any) -> bool | None:
    return None if (truth := _truth(value)) is None else not truth


def _between(value: Any, low: Any, high: Any) -> bool | None:
    return _decided_by(False, _compare(operator.ge, value, low), _compare(operator.le, value, high))


def _in_list(value: Any, *choices: Any) -> bool | None:
    return _decided_by(True, *(_compare(operator.eq, value, choice) for choice in choices))


def _as_glob(part: re.Match[str]) -> str:
    escaped, negated, choices, plain = part.groups()
    if choices:
        return f"[!{choices}]" if negated else f"[{choices.lstrip('!')}{'!' * choices.startswith('!')}]"
    if plain in ("%", "_"):
        return "*" if plain == "%" else "?"
    return f"[{literal}]" if (literal := escaped or plain) in "*?[" else literal


def _like(text: Any, pattern: Any) -> bool | None:
    """By way of fnmatch, which does not backtrack without end as a regular expression can."""
    if text is None or pattern is None:
        return None
    text, pattern = _simple(text), _simple(pattern)
    if not (isinstance(text, str) and isinstance(pattern, str) and len(pattern) <= _LONGEST_PATTERN):
        return False
    return fnmatch.fnmatchcase(text, _LIKE_PARTS.sub(_as_glob, pattern))


def _bitwise(combine: Callable[[int, int], int], left: Any, right: Any) -> int | None:
    left, right = _simple(left), _simple(right)
    return combine(left, right) if isinstance(left, int) and isinstance(right, int) else None


def _text(value: Any) -> str:
    return str(int(value) if isinstance(value, bool) else value)


_CASTS: dict[int, Callable[[Any], Any]] = {
    Types.Boolean.value: lambda value: _truth(value) if isinstance(value, str) else bool(float(value)),
    **dict.fromkeys(range(Types.SByte.value, Types.UInt64.value + 1), lambda value: int((float(value) + 0.5) // 1)),
    **dict.fromkeys((Types.Float.value, Types.Double.value), float),
    **dict.fromkeys((Types.String.value, Types.LocalizedText.value, Types.NodeId.value), _text),
    Types.DateTime.value: lambda value: value if isinstance(value, datetime) else datetime.fromisoformat(value),
}


def _cast(value: Any, kind: Any) -> Any:
    if value is None or not isinstance(kind, ua.NodeId) or kind.NamespaceIndex:
        return None
    try:
        return _CASTS[kind.Identifier](_simple(value))
    except (KeyError, TypeError, ValueError, OverflowError):
        return None


class Operator(NamedTuple):
    apply: Callable[..., Any]
    operands: int
    takes_more: bool = False


OPERATORS = {
    Operators.Equals: Operator(partial(_compare, operator.eq), 2),
    Operators.GreaterThan: Operator(partial(_compare, operator.gt), 2),
    Operators.LessThan: Operator(partial(_compare, operator.lt), 2),
    Operators.GreaterThanOrEqual: Operator(partial(_compare, operator.ge), 2),
    Operators.LessThanOrEqual: Operator(partial(_compare, operator.le), 2),
    Operators.IsNull: Operator(lambda value: value is None, 1),
    Operators.Like: Operator(_like, 2),
    Operators.Not: Operator(_not, 1),
    Operators.Between: Operator(_between, 3),
    Operators.InList: Operator(_in_list, 2, takes_more=True),
    Operators.And: Operator(partial(_decided_by, False), 2),
    Operators.Or: Operator(partial(_decided_by, True), 2),
    Operators.Cast: Operator(_cast, 2),
    Operators.BitwiseAnd: Operator(partial(_bitwise, operator.and_), 2),
    Operators.BitwiseOr: Operator(partial(_bitwise, operator.or_), 2),
    Operators.OfType: Operator(bool, 1),  # its operand is read as whether the event has that type
}
