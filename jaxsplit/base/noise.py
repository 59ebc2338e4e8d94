"""Counter-based random numbers that fuse into the code that uses them.

`jax.random` is not used in the hot loops for two reasons. On a CPU its generator is a loop of its
own, several times slower than the same cipher as plain array operations. And its float32 normals
stop near 5.3, where these reach 7.5 (9.4 in float64).

The cipher is Threefry-2x32 (Salmon et al., "Parallel random numbers: as easy as 1, 2, 3").
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import in_memory
from .records import stored
from .types import real

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_ROUNDS = 20
Word = Array | np.ndarray | np.integer | int
"""One of the two 32-bit words of a counter, or an array of them."""


@stored("Stream", "high low")
class Stream(NamedTuple):
    """A key of the cipher, or an array of keys. Each number is a function of key and counter."""

    high: Array
    low: Array


def _word(value: Word) -> Array:
    return jnp.asarray(np.uint32(value) if isinstance(value, int) else value).astype(jnp.uint32)


@jax.jit
def _cipher(high: Array, low: Array, first: Array, second: Array) -> Stream:
    schedule = (high, low, high ^ low ^ np.uint32(0x1BD11BDA))
    a, b = jnp.broadcast_arrays(first + high, second + low)
    for index in range(_ROUNDS):
        turn = _ROTATIONS[index % 8]
        a = lax.add(a, b)
        rotated = (
            lax.shift_left(b, np.uint32(turn)),
            lax.shift_right_logical(b, np.uint32(32 - turn)),
        )
        b = lax.bitwise_xor(lax.bitwise_or(*rotated), a)
        if index % 4 == 3:
            injection = index // 4 + 1
            a = a + schedule[injection % 3]
            b = b + (schedule[(injection + 1) % 3] + np.uint32(injection))
    return Stream(a, b)


def derive(stream: Stream, first: Word, second: Word = 0) -> Stream:
    """64 random bits for a two-word counter. They serve as numbers or as a new stream."""
    return _cipher(stream.high, stream.low, _word(first), _word(second))


def root(words: Array) -> Stream:
    """The stream of a user's key, whatever its generator."""
    stream = Stream(words[0], words[1])
    return stream if words.shape[0] == 2 else derive(stream, words[2], words[3])


def members(stream: Stream, index: Array) -> Stream:
    """One stream for each index. Threefry makes neighbouring keys independent."""
    return Stream(jnp.broadcast_to(stream.high, index.shape), stream.low + _word(index))


def branch(stream: Stream, purpose: int) -> Stream:
    """A stream for each of a few purposes, with no cipher for XLA to copy into all its users.

    Its members are those of no other branch. But a branch must not be branched again."""
    return Stream(stream.high + np.uint32(purpose), stream.low)


def _float(bits: Array) -> Array:
    # Through int32, which every vector unit converts in one instruction.
    return lax.bitcast_convert_type(bits, jnp.int32).astype(real())


def uniform(bits: Stream) -> Array:
    """A uniform on (0, 1] that resolves values down to 2**-63."""
    return (_float(bits.high >> 1) + (_float(bits.low >> 1) + 0.5) * 2.0**-31) * 2.0**-31


def exponential(bits: Stream) -> Array:
    """A standard exponential that resolves chances down to 2**-63 at both ends."""
    chance = uniform(bits) / 2
    long = (bits.high & 1) == 1
    series = chance * (1 + chance * (1 / 2 + chance * (1 / 3 + chance / 4)))
    small = ~long & (chance < (0.02 if real() == np.float32 else 1e-3))
    return jnp.where(small, series, -jnp.log(jnp.where(long, chance, 1 - chance)))


def halves(bits: Stream) -> tuple[Stream, Stream]:
    """Bits for two numbers from one cipher. Each has 32 of its own, and borrows 16 low ones from
    the other, which count only where its own leave a comparison open. Each resolves 2**-47."""
    return Stream(bits.high, bits.low >> 1 << 16), Stream(bits.low, bits.high >> 1 << 16)


def below(bits: Stream, bound: Array) -> Array:
    """A uniform integer in [0, bound), or 0 where `bound` is not positive."""
    return (bits.high % _word(jnp.maximum(bound, 1))).astype(jnp.int32)


def _quarter_sine(t: Array) -> Array:
    """sin(pi t / 2) on [-1, 1], to rounding. `jnp.sin` does not vectorise on a CPU."""
    terms = 6 if t.dtype == jnp.float32 else 11
    total: Array | float = 0.0
    for k in reversed(range(terms)):
        total = total * (t * t) + (-1) ** k * (math.pi / 2) ** (2 * k + 1) / math.factorial(
            2 * k + 1
        )
    return total * t


def normal_pairs(stream: Stream, first: Word, second: Word) -> Array:
    """Two independent normals for each counter, as a complex number (Box-Muller).

    XLA's CPU kernels have one output, so two real arrays would run the cipher twice.
    """
    return in_memory(lambda: _box_muller(stream, first, second))


def _box_muller(stream: Stream, first: Word, second: Word) -> Array:
    a, b = derive(stream, first, second)
    if real() == np.float32:
        tail = (_float(a >> 1) + (_float(b & 511) + 0.5) * 2.0**-9) * 2.0**-31
        angle = (_float(b >> 9) + 0.5) * 2.0**-22 - 1
    else:
        tail = uniform(Stream(a, b))
        angle = 2 * uniform(derive(stream, first, ~_word(second))) - 1
    radius = jnp.sqrt(-2 * jnp.log(tail))
    cosine = _quarter_sine(1 - jnp.abs(angle)) * (1 - 2 * _float(a & 1))
    return lax.complex(radius * _quarter_sine(angle), radius * cosine)


def normals(streams: Stream, counter: Word, width: int) -> Array:
    """`width` normals for each of a row of streams, shaped (streams, width)."""
    pair = jnp.arange((width + 1) // 2, dtype=jnp.uint32)
    if width < 16:  # The longer axis goes last, where it fills the vector unit.
        pairs = normal_pairs(streams, counter, pair[:, None])
        return jnp.concatenate([pairs.real, pairs.imag])[:width].T
    pairs = normal_pairs(Stream(streams.high[:, None], streams.low[:, None]), counter, pair)
    return jnp.concatenate([pairs.real, pairs.imag], axis=1)[:, :width]


def normals_of_many(streams: Stream, counters: Array, width: int) -> Array:
    """`normals` at each of several counters, in one kernel: (counters, streams, width)."""
    pair = jnp.arange((width + 1) // 2, dtype=jnp.uint32)
    counters = counters[:, None, None]
    if width == 1:  # The imaginary part is never worked out.
        return in_memory(lambda: _box_muller(streams, counters, 0).real)[:, 0, :, None]
    if width < 16:
        pairs = normal_pairs(streams, counters, pair[:, None]).swapaxes(1, 2)
    else:
        pairs = normal_pairs(Stream(streams.high[:, None], streams.low[:, None]), counters, pair)
    return jnp.concatenate([pairs.real, pairs.imag], axis=2)[..., :width]
