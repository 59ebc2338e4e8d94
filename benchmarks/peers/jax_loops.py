"""What a user of JAX would write by hand: one path in a `while_loop`, and `vmap` over the paths."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

START, DRIFT_A_STEP, NOISE_A_STEP = 1.0, -0.01, 0.1
CHANGES = ((1, 0), (-1, 0), (0, 1), (0, -1))


def _climb(key: Array, x: Array, limit: Array) -> tuple[Array, Array]:
    """Where a Brownian path first lies above `limit` or below 0, and its highest point."""

    def step(carry: tuple) -> tuple:
        age, x, highest = carry
        x += DRIFT_A_STEP + NOISE_A_STEP * jax.random.normal(jax.random.fold_in(key, age))
        return age + 1, x, jnp.maximum(highest, x)

    return lax.while_loop(lambda carry: (carry[1] > 0) & (carry[1] <= limit), step, (0, x, x))[1:]


def ams(key: Array, n: int, top: float) -> Array:
    """Each stage kills the lowest quarter, and any that tie. A child replays its parent."""
    room = min(n, n // 4 + max(64, n // 100))
    climb = jax.vmap(_climb, (0, 0, None))

    def level_of(best: Array) -> Array:
        return jnp.sort(best)[n // 4 - 1]

    def stage(carry: tuple) -> tuple:
        key, p, keys, births, best, level = carry
        key, for_parents, for_children = jax.random.split(key, 3)
        order = jnp.argsort(best)
        killed = jnp.sum(best <= level)
        parents = order[jax.random.randint(for_parents, (room,), killed, n)]
        forks = climb(keys[parents], births[parents], level)[0]
        own = jax.random.split(for_children, room)
        slots = jnp.where(jnp.arange(room) < killed, order[:room], n)
        new = own, forks, climb(own, forks, top)[1]
        keys, births, best = (
            x.at[slots].set(y, mode="drop") for x, y in zip((keys, births, best), new, strict=True)
        )
        p *= jnp.where(killed <= room, 1 - killed / n, jnp.nan)
        return key, p, keys, births, best, level_of(best)

    key, first = jax.random.split(key)
    keys, births = jax.random.split(first, n), jnp.full(n, START)
    best = climb(keys, births, top)[1]
    start = key, jnp.float32(1), keys, births, best, level_of(best)
    _, p, _, _, best, _ = lax.while_loop(lambda x: (x[-1] <= top) & (x[1] > 0), stage, start)
    return p * jnp.mean(best > top)


def gillespie(key: Array, n: int, top: float) -> Array:
    """The share of paths of `js.models.gene_expression` on which the protein reaches `top`."""

    def step(carry: tuple) -> tuple:
        key, clock, x = carry
        key, now = jax.random.split(key)
        wait, chance = jax.random.uniform(now, (2,))
        reach = jnp.cumsum(jnp.array([10.0, 5.0 * x[0], 2.0 * x[0], 0.5 * x[1]]))
        clock -= jnp.log1p(-wait) / reach[-1]
        change = jnp.array(CHANGES)[jnp.sum(reach[:-1] <= chance * reach[-1])]
        return key, clock, x + (clock <= 10) * change

    def path(key: Array) -> Array:
        start = key, 0.0, jnp.array([2, 8])
        return lax.while_loop(lambda s: (s[1] <= 10) & (s[2][1] < top), step, start)[2][1] >= top

    return jnp.mean(jax.vmap(path)(jax.random.split(key, n)))


def estimator(name: str, n: int, top: float) -> Callable[[int], float]:
    """`ams` or `gillespie`, compiled, as a function of a seed."""
    function = {"ams": ams, "gillespie": gillespie}[name]
    program = jax.jit(lambda key: function(key, n, top)).lower(jax.random.key(0)).compile()
    return lambda seed: float(program(jax.random.key(seed)))
