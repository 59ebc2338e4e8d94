"""JAX keys for users' functions, backed by the fused generator."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.random import define_prng_impl

from ..base.noise import Stream, derive
from ..base.types import Function, Tree

# A key is a stream and a position in it, so that making one for each step costs nothing.
# The second word of the counter keeps draws, splits and folds apart.
_SPLIT = 2**31
_FOLD = 2**32 - 1


def _block(key: Array, shape: tuple[int, ...], start: int) -> Stream:
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape) + jnp.uint32(start)
    return derive(Stream(key[0], key[1]), key[2], counter)


def _pack(stream: Stream) -> Array:
    return jnp.stack([*stream, jnp.zeros_like(stream.low)], axis=-1)


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    return _joined(_block(key, shape, 0), width)


def _joined(words: Stream, width: int) -> Array:
    high, low = words
    if width == 64:
        return (high.astype(jnp.uint64) << 32) | low
    return high.astype(f"uint{width}")


def _seed(seed: Array) -> Array:
    return _pack(Stream(jnp.uint32(0), seed.astype(jnp.uint32)))


_FUSED = define_prng_impl(
    key_shape=(3,),
    seed=_seed,
    split=lambda key, shape: _pack(_block(key, tuple(shape), _SPLIT)),
    random_bits=lambda key, width, shape: _bits(key, width, tuple(shape)),
    fold_in=lambda key, data: _pack(derive(_block(key, (), _FOLD), data)),
    name="jaxsplit",
    tag="split",
)

_WORD = jax.ShapeDtypeStruct((), jnp.uint32)
KEY_ARGUMENTS = (Stream(_WORD, _WORD), _WORD)  # type: ignore[arg-type]
"""The shapes of the two arguments that `with_key` turns into a key."""


def with_key(function: Function, stream: Stream, position: Array, *args: Tree) -> Tree:
    """Call `function(key, *args)` with the key at `position` of `stream`."""
    fused: Any = _FUSED
    try:
        return function(jax.random.wrap_key_data(jnp.stack([*stream, position]), impl=fused), *args)
    except (NotImplementedError, TypeError, ValueError):
        # Some code takes JAX's default keys alone: `jax.random.poisson`, for one.
        words = jnp.stack(derive(stream, position))
    return function(jax.random.wrap_key_data(words, impl="threefry2x32"), *args)


# A led key has a fourth word, which is the first random word that it gives, unless that is zero.
# A split hands it on to the first of the new keys.


def _unled(keys: Array) -> Array:
    return jnp.concatenate([keys, jnp.zeros_like(keys[..., :1])], axis=-1)


def _led_split(key: Array, shape: tuple[int, ...]) -> Array:
    keys = _unled(_pack(_block(key, tuple(shape), _SPLIT)))
    return keys.at[(*[0] * len(shape), -1)].set(key[-1]) if keys.size else keys


def _led_bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    high, low = _block(key, tuple(shape), 0)
    is_first = jnp.arange(high.size).reshape(high.shape) == 0
    return _joined(Stream(jnp.where(is_first & (key[-1] != 0), key[-1], high), low), width)


_LED = define_prng_impl(
    key_shape=(4,),
    seed=lambda seed: _unled(_seed(seed)),
    split=_led_split,
    random_bits=_led_bits,
    fold_in=lambda key, data: _unled(_pack(derive(_block(key, (), _FOLD), data))),
    name="jaxsplit_led",
    tag="led",
)


def with_led_key(function: Function, stream: Stream, first_word: Array, *args: Tree) -> Tree:
    """As `with_key`, for a key whose first random word is given, or is random too if that is zero.

    Most of JAX's laws are a monotone function of their first word, so this chooses their quantile.
    """
    led: Any = _LED
    words = jnp.stack([*stream, jnp.uint32(0), first_word])
    try:
        return function(jax.random.wrap_key_data(words, impl=led), *args)
    except (NotImplementedError, TypeError, ValueError):
        return with_key(function, stream, jnp.uint32(0), *args)
