"""Arithmetic text to CasADi expressions. The text is parsed against an allow-list and never executed."""

import ast
import graphlib
import keyword
import math
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import casadi as ca

from controller.support.errors import BadInput, suggest, within

MAX_LENGTH = 10_000
MAX_DEPTH = 100
ROOT_FLOOR = "(floor)"  # among the names: the least value that a root or a fractional power is taken of

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda operand: operand,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(ca, name), 1) for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "tanh", "atan")},
    "abs": (ca.fabs, 1),
    "min": (ca.fmin, 2),
    "max": (ca.fmax, 2),
}
_ALLOWED = f"use numbers, names, + - * / **, `a if x > y else b` and {', '.join(_FUNCTIONS)}, interp"
_TABLE = "write it like interp(u, [0, 20, 50], [0, 1, 4])"
_STAND_INS = {"^": "**", "²": "**2", "³": "**3", "÷": "/", "≤": "<=", "≥": ">=", "≠": "!=", "√": "sqrt()", "π": "pi"}
_STAND_INS |= dict.fromkeys("‐‑‒–—", "-") | dict.fromkeys("×·⋅∙∗", "*")
_OTHER_NAMES = {"ln": "log", "pow": "**", "arctan": "atan", "fabs": "abs", "IF": "a if x > y else b"}


def _check_characters(text: str) -> None:
    for character in text:
        if character in _STAND_INS:
            what = (
                "is not a power here"
                if character == "^"
                else f"({unicodedata.name(character).lower()}) is not arithmetic"
            )
            raise BadInput(f"{character} {what}; write {_STAND_INS[character]}")


def _why_not_arithmetic(text: str) -> str:
    if odd := next((it for it in text if not (it.isascii() and it.isprintable())), None):
        return f"it holds the character {unicodedata.name(odd, ascii(odd)).lower()}; retype it"
    words = set(re.findall(r"\w+", text))
    if reserved := sorted(filter(keyword.iskeyword, words - {"if", "else", "and", "or", "not"})):
        return f"{reserved[0]} is a reserved word; rename it, such as to {reserved[0]}_"
    if "if" in words and "else" not in words:
        return "a condition needs both cases, as in `a if x > y else b`"
    if text.count("(") != text.count(")"):
        return f"it has {text.count('(')} ( and {text.count(')')} ); pair them"
    return _ALLOWED


def _parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise BadInput(f"is longer than {MAX_LENGTH} characters; split it into named terms under [equations]")
    if "#" in text:
        raise BadInput("holds a #, which would hide the rest of it; put comments outside the quotes")
    _check_characters(text := " ".join(text.replace("−", "-").split()))
    try:
        with warnings.catch_warnings(action="ignore"):  # Python would print its own doubts, such as of "2 (x)"
            return ast.parse(text, mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    except (SyntaxError, ValueError) as error:
        if "nested" in str(error):
            raise _too_deep() from None
        raise BadInput(f"{text!r:.80} is not arithmetic; {_why_not_arithmetic(text)}") from None


def _too_deep() -> BadInput:
    return BadInput(f"is nested more than {MAX_DEPTH} deep; split it into named terms under [equations]")


def _root(base: ca.SX, exponent: ca.SX, names: Mapping[str, ca.SX]) -> ca.SX:
    if ROOT_FLOOR in names and exponent.is_constant() and float(exponent) % 1 and not base.is_constant():
        base = ca.fmax(base, names[ROOT_FLOOR])
    return base**exponent


def _build(node: ast.expr, names: Mapping[str, ca.SX], depth: int = 0) -> ca.SX:
    if depth > MAX_DEPTH:
        raise _too_deep()

    def build(part: ast.expr) -> ca.SX:
        return _build(part, names, depth + 1)

    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            if abs(number) > 1e300:
                raise BadInput("holds a number above 1e300; rescale the units")
            return ca.SX(float(number))
        case ast.Name(id=name):
            if name in names:
                return names[name]
            if name == "pi":
                return ca.SX(math.pi)
            raise BadInput(f"unknown name '{name}'; {suggest(name, names)}")
        case ast.BinOp(op=op) if type(op) in _OPERATORS:
            # A long sum leans to the left, and is walked in a loop so that its length is no depth.
            steps = []
            while isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
                steps.append(node)
                node = node.left
            result = build(node)
            for step in reversed(steps):
                operate = partial(_root, names=names) if isinstance(step.op, ast.Pow) else _OPERATORS[type(step.op)]
                result = operate(result, build(step.right))
            return result
        case ast.IfExp(test=test, body=body, orelse=otherwise):
            return ca.if_else(_condition(test, names, depth + 1), build(body), build(otherwise))
        case ast.Compare() | ast.BoolOp():
            raise BadInput("a condition is no number; write `1 if x > y else 0`")
        case ast.Call(func=ast.Name(id="interp"), args=arguments, keywords=[]):
            return _table(arguments, build)
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](build(operand))
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in _FUNCTIONS:
            function, count = _FUNCTIONS[name]
            if len(arguments) != count:
                raise BadInput(f"{name} takes {count} argument(s), not {len(arguments)}")
            return _root(build(arguments[0]), ca.SX(0.5), names) if name == "sqrt" else function(*map(build, arguments))
        case ast.Call(func=ast.Name(id=name)) if name not in (*_FUNCTIONS, "interp"):
            cure = (
                f"write {name} * (...)"
                if name in names
                else f"write {_OTHER_NAMES[name]}"
                if name in _OTHER_NAMES
                else _ALLOWED
            )
            raise BadInput(f"{name}(...) is not arithmetic, as there is no such function; {cure}")
    raise BadInput(f"holds something that is not arithmetic ({type(node).__name__}); {_ALLOWED}")


def _condition(node: ast.expr, names: Mapping[str, ca.SX], depth: int) -> ca.SX:
    if depth > MAX_DEPTH:
        raise _too_deep()
    match node:
        case ast.Compare(left=left, ops=signs, comparators=rest) if all(type(it) in _COMPARISONS for it in signs):
            sides = pairwise(_build(side, names, depth + 1) for side in (left, *rest))
            return reduce(ca.logic_and, (_COMPARISONS[type(sign)](*pair) for sign, pair in zip(signs, sides)))
        case ast.BoolOp(op=join, values=parts):
            joined = ca.logic_and if isinstance(join, ast.And) else ca.logic_or
            return reduce(joined, (_condition(part, names, depth + 1) for part in parts))
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return ca.logic_not(_condition(operand, names, depth + 1))
    raise BadInput("after `if` comes a comparison, such as u > 10; join several with and, or")


def _table(arguments: list[ast.expr], build: Callable[[ast.expr], ca.SX]) -> ca.SX:
    """At a point of the table the slope is that to its right, and at the last point that to its left."""
    match arguments:
        case [at, ast.List(elts=across) | ast.Tuple(elts=across), ast.List(elts=up) | ast.Tuple(elts=up)]:
            x, xs, ys = build(at), list(map(build, across)), list(map(build, up))
        case _:
            raise BadInput(f"interp takes a value and two lists; {_TABLE}")
    if len(xs) != len(ys) or len(xs) < 2:
        raise BadInput(f"interp's lists have {len(xs)} and {len(ys)} entries; give both the same number, two or more")
    if not all(it.is_constant() and math.isfinite(float(it)) for it in xs):
        raise BadInput(f"interp's first list may hold only numbers; {_TABLE}")
    for before, after in pairwise(map(float, xs)):
        if before >= after:
            raise BadInput(f"interp's first list has {after:g} after {before:g}; sort the points, each x once")
    result = ca.if_else(x > xs[-1], ys[-1], 0) + ca.if_else(x < xs[0], ys[0], 0)
    for number, ((x0, x1), (y0, y1)) in enumerate(zip(pairwise(xs), pairwise(ys)), 2):
        beyond = x > x1 if number == len(xs) else x >= x1
        result += ca.if_else(ca.logic_or(x < x0, beyond), 0, y0 + (y1 - y0) / (x1 - x0) * (x - x0))
    return result


def compile_expression(text: str, names: Mapping[str, ca.SX]) -> ca.SX:
    return _build(_parse(text), names)


def compile_terms(terms: Mapping[str, str], symbols: Mapping[str, ca.SX]) -> dict[str, ca.SX]:
    """The symbols together with the named terms, which may use each other in any order."""
    trees = {}
    for name, text in terms.items():
        with within(f"equations.{name}"):
            trees[name] = _parse(text)
    uses = {
        name: {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and node.id in terms}
        for name, tree in trees.items()
    }
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1]
        raise BadInput(
            f"equations.{circle[0]}: circular definition ({' -> '.join(circle)}); "
            "make it an implicit equation, such as "
            f'algebraic.{circle[0]} = {{ zero = "{circle[0]} - (its formula)", nominal = 1 }}'
        ) from None
    names = dict(symbols)
    for name in order:
        with within(f"equations.{name}"):
            names[name] = _build(trees[name], names)
    return names
