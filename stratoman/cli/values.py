"""Reading values from the command line. The text is parsed, and never run."""

import ast
import math
import operator
from fractions import Fraction
from typing import Any

import numpy as np

from stratoman.base.checks import brief
from stratoman.base.errors import InputError, StratomanError
from stratoman.plugin import registry

_ARITHMETIC: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: lambda a, b: Fraction(a, b) if type(a) is type(b) is int else a / b,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def parse_value(text: str, name: str) -> Any:
    """Read a number, a list or a manifold. A quotient of integers stays exact."""
    try:
        return _value(ast.parse(text.strip(), mode="eval").body)
    except StratomanError as error:
        raise InputError(f"Cannot read {name} from {brief(text)}. {error}") from None
    except (SyntaxError, ValueError, TypeError, ArithmeticError, RecursionError, MemoryError):
        raise InputError(
            f"Cannot read {name} from {brief(text)}. Write a finite number (0.5, 1/3, pi/2, "
            "sqrt(2)), a list (0,1,0), a matrix [[0,-1],[1,0]], a manifold such as "
            "sphere(dim=3), or text in quotes."
        ) from None


def parse_parameters(assignments: tuple[str, ...]) -> dict[str, Any]:
    values = {}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not name.isidentifier():
            raise InputError(f"-p takes NAME=VALUE, such as -p D=10, not {brief(assignment)}.")
        if name in values:
            raise InputError(f"The parameter {name} is given twice. Keep one.")
        values[name] = parse_value(text, f"the parameter {name}")
    return values


def _value(node: ast.expr) -> Any:
    match node:
        case ast.Constant(int() | float() | str() | None as value):
            return value
        case ast.Tuple(items) | ast.List(items):
            return [_value(item) for item in items]
        case ast.UnaryOp(op, operand) if type(op) in _ARITHMETIC:
            return _elementwise(_ARITHMETIC[type(op)], operand)
        case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
            return _elementwise(_ARITHMETIC[type(op)], left, right)
        case ast.Name("pi"):
            return math.pi
        case ast.Call(ast.Name("sqrt"), [argument], []):
            return _elementwise(math.sqrt, argument)
        case ast.Name(name) if name not in ("nan", "inf"):
            return registry.manifold(name)
        case ast.Call(ast.Name(name), arguments, keywords) if all(k.arg for k in keywords):
            named = {str(keyword.arg): _value(keyword.value) for keyword in keywords}
            return registry.manifold(name, *map(_value, arguments), **named)
    raise ValueError


def _elementwise(function: Any, *nodes: ast.expr) -> Any:
    arrays = [np.array(_value(node), dtype=object) for node in nodes]
    if not all(isinstance(x, int | float | Fraction) for array in arrays for x in array.flat):
        raise TypeError
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object).tolist()
