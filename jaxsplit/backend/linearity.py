"""Whether a traced function has one slope everywhere, by the degree of each of its values."""

from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn

from .jaxprs import body_of, dtype_of, interpret
from .programs import Program

_CONSTANT, _AFFINE, _OTHER = range(3)
_LINEAR_NAMES = """add broadcast_in_dim concatenate convert_element_type copy cumsum neg reduce_sum
reshape rev slice squeeze sub transpose"""
_LINEAR = frozenset(_LINEAR_NAMES.split())
_PRODUCTS = frozenset({"mul", "dot_general"})
_LINEAR_IN_THE_FIRST = frozenset({"div", "gather", "dynamic_slice"})


def _degree(equation: JaxprEqn, operands: list[int]) -> int:
    name = equation.primitive.name
    highest = max(operands, default=_CONSTANT)
    is_whole = any(dtype_of(x).kind != "f" for x in equation.outvars)
    has_floats = any(dtype_of(x).kind == "f" for x in equation.invars)
    if highest == _CONSTANT:
        return _CONSTANT
    if is_whole and (has_floats or name == "div"):  # It rounds.
        return _OTHER
    if name in _PRODUCTS:
        return min(sum(operands), _OTHER)
    is_linear = name in _LINEAR or (name in _LINEAR_IN_THE_FIRST and not any(operands[1:]))
    return highest if is_linear else _OTHER


def _degrees(jaxpr: Jaxpr, arguments: list[int]) -> list[int]:
    def apply(_: Jaxpr, equation: JaxprEqn, operands: list[int]) -> list[int]:
        if (body := body_of(equation)) is not None:
            return _degrees(body, operands)
        return [_degree(equation, operands)] * len(equation.outvars)

    return interpret(jaxpr, arguments, apply, lift=lambda _: _CONSTANT)


def is_affine(program: Program, parameters: list[Array]) -> bool:
    """Whether its operations show it to be affine in the inputs that follow its `parameters`."""
    arguments = len(program.inputs) - len(parameters)
    degrees = [_CONSTANT] * len(parameters) + [_AFFINE] * arguments
    return max(_degrees(program.jaxpr, degrees)) < _OTHER
