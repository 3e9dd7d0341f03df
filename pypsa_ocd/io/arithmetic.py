"""Plain arithmetic on numbers, as MATLAB files hold it. Nothing is executed."""

import ast
import math
import operator
from collections.abc import Callable

_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_NAMES = {"pi": math.pi, "Inf": math.inf, "inf": math.inf}


def evaluate(text: str) -> float:
    """Return the value of a number, or of an expression such as 12/sqrt(3)."""
    try:
        return float(text)
    except ValueError:
        pass
    try:
        if text.count("^") > 1:  # MATLAB groups powers from the left, and Python from the right
            raise SyntaxError
        return _value(ast.parse(text.replace("^", "**"), mode="eval").body)
    except (SyntaxError, ArithmeticError, ValueError, RecursionError):
        raise ValueError(f"'{text}' is none") from None


def _value(node: ast.expr) -> float:
    match node:
        case ast.Constant(int() | float() as number):
            return float(number)
        case ast.Name(name) if name in _NAMES:
            return _NAMES[name]
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_value(operand))
        case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_value(left), _value(right))
        case ast.Call(ast.Name("sqrt"), [argument], []):
            return math.sqrt(_value(argument))
    raise SyntaxError
