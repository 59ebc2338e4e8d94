"""JAX's samplers of counts, mended for large means.

`jax.random.poisson` and `binomial` accept a draw by a difference of terms that grow with the mean
or with the number of trials. In float32 that difference is lost, and at ten million a tail is
several times too heavy. Where JAX's draws are right they are kept, bit for bit.
"""

import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jax.scipy.special import ndtri

from ..base.status import ReliabilityWarning
from ..base.types import real
from .jaxprs import (
    dtype_of,
    equations_of,
    evaluate_one,
    inner_jaxprs,
    opened,
    operation_names,
    shape_of,
    source_of,
)

_LARGE_MEAN = 1000.0
"""Below it JAX's chances are right to 1e-3, and above it ours are, out to six deviations."""
_MANY_TRIALS = 10_000.0
"""Up to this many, JAX's chances are right to 1e-3."""
_RANDOM = os.path.join(os.path.dirname(jax.__file__), "_src", "random")
"""The file or folder that JAX's samplers name as their source."""
_OWN_DRAWS = 0x706F6973
"""This is folded into a key, to set our draws apart from JAX's."""
_LOG_FACTORIAL_ZERO = 0.0723649
"""By this much Burnside's formula falls short of log 0!, where its series does not yet converge."""


def mended(jaxpr: Jaxpr) -> Jaxpr:
    """`jaxpr` with those samplers mended at any depth; or the same object, if it has none."""
    new = _mended(jaxpr)
    is_mended = any(x.params.get("name") == _accepts.__name__ for x in equations_of(new))
    if real() == jnp.float32 and not is_mended and _draws_binomials(jaxpr):
        warnings.warn(
            f"jaxsplit cannot mend `jax.random.binomial` as JAX {jax.__version__} has it here. In "
            f"float32 its tails are too heavy past {_MANY_TRIALS:,.0f} trials. With so many, turn "
            "on `jax_enable_x64`.",
            ReliabilityWarning,
            stacklevel=1,
        )
    return new


def _loops_of_samplers(jaxpr: Jaxpr) -> set[str]:
    loops = (x for x in equations_of(jaxpr) if x.primitive.name == "while")
    sources = {source_of(body) for loop in loops for body in inner_jaxprs(loop)}
    return {source for source in sources if _RANDOM in source}


def _draws_binomials(jaxpr: Jaxpr) -> bool:
    """By where its loops are written, which holds whatever their operations."""
    if not (loops := _loops_of_samplers(jaxpr)):
        return False
    example = jax.make_jaxpr(lambda n: jax.random.binomial(jax.random.key(0), n, 0.5))(1.0)
    return not loops.isdisjoint(_loops_of_samplers(example.jaxpr))


def _mended(jaxpr: Jaxpr) -> Jaxpr:
    equations = [_mended_equation(jaxpr, equation) for equation in jaxpr.eqns]
    if _RANDOM in source_of(jaxpr):
        equations = _with_binomial_test(equations)
    unchanged = all(a is b for a, b in zip(equations, jaxpr.eqns, strict=True))
    return jaxpr if unchanged else jaxpr.replace(eqns=equations)


def _mended_parameter(parameter: Any) -> Any:
    if type(parameter) is tuple:
        parts = tuple(map(_mended_parameter, parameter))
        return parameter if all(a is b for a, b in zip(parts, parameter, strict=True)) else parts
    if not hasattr(parameter, "eqns"):
        return parameter
    inner, _ = opened(parameter)
    if (new := _mended(inner)) is inner:
        return parameter
    return new if inner is parameter else parameter.replace(jaxpr=new)


def _mended_equation(jaxpr: Jaxpr, equation: JaxprEqn) -> JaxprEqn:
    params = equation.params
    if params.get("name") == "_poisson" and _RANDOM in source_of(opened(params["jaxpr"])[0]):
        return _call(lambda *x: _poisson(jaxpr, equation, *x), equation.invars, equation.outvars)
    new = {label: _mended_parameter(parameter) for label, parameter in params.items()}
    unchanged = all(new[label] is parameter for label, parameter in params.items())
    return equation if unchanged else equation.replace(params=new)


def _call(
    function: Callable[..., Array], operands: Sequence[Var | Literal], results: Sequence[Var]
) -> JaxprEqn:
    """An equation that calls `function`."""
    (equation,) = jax.make_jaxpr(jax.jit(function))(*(var.aval for var in operands)).eqns
    return equation.replace(invars=list(operands), outvars=list(results))


def _poisson(jaxpr: Jaxpr, equation: JaxprEqn, key: Array, mean: Array) -> Array:
    mean = jnp.asarray(mean, float)
    large = (mean > _LARGE_MEAN) & (mean < jnp.inf)
    small_mean = jnp.where(large, 0, mean).astype(dtype_of(equation.invars[1]))
    (draws,) = evaluate_one(jaxpr, equation, [key, small_mean])
    aligned = _aligned(equation, mean)
    if aligned is None:  # A count that is NaN ends the run as a fault.
        return draws + jnp.where(large.any(), jnp.nan, 0).astype(draws.dtype)
    large = (aligned > _LARGE_MEAN) & (aligned < jnp.inf)
    mean = jnp.where(large, aligned, _LARGE_MEAN)
    z = _normals(jax.random.fold_in(key.ravel()[0], _OWN_DRAWS), draws.shape)
    # The quantile, by equation 7 of Giles, "Approximation of the inverse Poisson cumulative
    # distribution function". The whole part of the mean is added as an integer, which is exact.
    root = jnp.sqrt(mean)
    excess = root * z + (2 + z**2) / 6 - z * (2 + z**2) / (72 * root)
    excess += (3 * z**4 + 7 * z**2 - 16) / (810 * mean)
    whole = jnp.floor(mean)
    own = whole.astype(draws.dtype) + jnp.floor(mean - whole + excess).astype(draws.dtype)
    return jnp.where(large, own, draws)


def _aligned(equation: JaxprEqn, mean: Array) -> Array | None:
    """The means, on the axes of their draws; or None if a `vmap` has left that in doubt."""
    shape = shape_of(equation.outvars[0])
    if mean.size == 1:
        return mean.reshape(())
    if "transpose" in operation_names(opened(equation.params["jaxpr"])[0]):
        return None
    spare = (1,) * (len(shape) - mean.ndim)
    fitting = {
        layout
        for layout in (spare + mean.shape, mean.shape + spare)
        if all(size in (1, whole) for size, whole in zip(layout, shape, strict=True))
    }
    if len(fitting) > 1 and not shape_of(equation.invars[0]):  # With one key, NumPy's rule holds.
        return mean
    return mean.reshape(fitting.pop()) if len(fitting) == 1 else None


def _normals(key: Array, shape: tuple[int, ...]) -> Array:
    """Normals from 63 bits each. Those of `jax.random.normal` end at 5.4 deviations."""
    high, low = jax.random.bits(key, (2, *shape), jnp.uint32)
    tail = ((high >> 1).astype(float) + (low.astype(float) + 0.5) / 2.0**32) / 2.0**32
    return jnp.where(high & 1, 1, -1) * ndtri(tail)


def _with_binomial_test(equations: list[JaxprEqn]) -> list[JaxprEqn]:
    """The equations, with a sound test of acceptance if they are a pass of the binomial's loop
    (Hormann, "The generation of binomial random variates")."""

    def named(name: str) -> list[JaxprEqn]:
        return [equation for equation in equations if equation.primitive.name == name]

    if len(named("log")) != 4 or len(named("gt")) != 1 or not named("floor") or not named("le"):
        return equations
    proposal = named("floor")[0]
    (shift,) = [e for e in equations if proposal.invars[0] in e.outvars]
    trials = named("gt")[0].invars[1]
    test = named("le")[-1]
    if shift.primitive.name != "add" or dtype_of(trials) == jnp.float64:
        return equations
    operands = [*test.invars, proposal.outvars[0], trials, shift.invars[1]]
    return [_call(_accepts, operands, test.outvars) if e is test else e for e in equations]


def _accepts(log_chance: Array, bound: Array, draw: Array, trials: Array, centre: Array) -> Array:
    """Whether `log_chance` lies below the log of a draw's chance over that of the mode."""
    mean = centre - 0.5

    def log_mass(count: Array) -> Array:
        """By Burnside's formula for the factorials, in which nothing large cancels."""
        above = (count - mean) + 0.5
        below = (mean - count) + 0.5
        successes = (count + 0.5) * jnp.log1p(above / mean) - above
        failures = (trials - count + 0.5) * jnp.log1p(below / (trials - mean)) - below
        return (
            jnp.where(count > 0, 1 / (24 * count + 12), _LOG_FACTORIAL_ZERO) - successes - failures
        )

    mode = jnp.floor(mean + mean / trials)
    return log_chance <= jnp.where(trials > _MANY_TRIALS, log_mass(draw) - log_mass(mode), bound)
