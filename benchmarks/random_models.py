"""Families of models drawn at random, with exact answers that share no code with the library.

The models of a family differ only in their numbers, so they share their compiled programs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsplit as js

from .chains import Chain
from .held_out import chance_by


class Drawn(NamedTuple):
    problem: Any
    p: float
    chain: Chain | None = None
    """That of a jump process, which gives its mean time and its long run."""


Family = Callable[[np.random.Generator], Drawn]
_DOUBLINGS = 34
"""The fastest rate times the longest horizon is a millionth of two to this power."""


def between(rng: np.random.Generator, low: float, high: float, size: Any = None) -> Any:
    """Even in the logarithm."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _sometimes(rng: np.random.Generator, low: float, high: float) -> float:
    return between(rng, low, high) * (rng.random() < 0.5)


def stiff_chance(moves: np.ndarray, is_hit: np.ndarray, horizon: float) -> float:
    """From the first state, by squaring a short step. No small chance is lost to a difference."""
    step = moves * ~is_hit[:, None] * horizon / 2**_DOUBLINGS
    step += np.diag(1 - step.sum(axis=1))
    return np.linalg.matrix_power(step, 2**_DOUBLINGS)[0, is_hit].sum()


def _from_zero(rates: Any, jumps: Any, score: Any, top: int, horizon: float, limits: Any) -> Drawn:
    """Counts that start at zero, and as good as never pass their `limits`."""
    chain = Chain.in_box(rates, jumps, 0 * np.array(limits), lambda x: score(x) >= top, limits)
    process = js.JumpProcess(rates, np.array(jumps))
    problem = js.FirstPassage(process, np.zeros(len(limits), int), score, top, horizon=horizon)
    short = ~chain.is_hit
    moves = np.pad(chain.moves[short][:, short].toarray(), (0, 1))
    moves[:-1, -1] = chain.moves[short][:, ~short].sum(axis=1)
    return Drawn(problem, stiff_chance(moves, np.arange(len(moves)) == short.sum(), horizon), chain)


def up_and_down(numbers: int) -> np.ndarray:
    one = np.eye(numbers, dtype=int)
    return np.stack([one, -one], axis=1).reshape(-1, numbers)


def plant(rng: np.random.Generator) -> Drawn:
    """Of five pumps and two valves, four are down. Half of the models have each of: a common cause,
    a spell of wear, and a hidden fault that stops the pumps' repairs until it is found."""
    pump, valve = between(rng, 1e-5, 3e-3), between(rng, 1e-5, 3e-3)
    mend_pump, mend_valve = between(rng, 0.1, 2), between(rng, 0.1, 2)
    common, wears, hides = (_sometimes(rng, 1e-10, 1e-5) for _ in range(3))
    wear, recovers, found = between(rng, 3, 50), between(rng, 1e-6, 1e-3), between(rng, 1e-4, 1e-2)

    def rates(x: Any) -> list[Any]:
        pumps, valves, worn, hidden = x
        return [
            pump * (5 - pumps) * (1 + (wear - 1) * worn), mend_pump * (pumps > 0) * (1 - hidden),
            valve * (2 - valves), mend_valve * (valves > 0),
            wears * (1 - worn), recovers * worn,
            hides * (1 - hidden), found * hidden,
            common * (pumps <= 2),
        ]  # fmt: skip

    jumps = np.vstack([up_and_down(4), [3, 0, 0, 0]])
    return _from_zero(rates, jumps, lambda x: x[0] + x[1], 4, between(rng, 24, 2000), (5, 2, 1, 1))


def diagram(rng: np.random.Generator) -> Drawn:
    """A Markov diagram with numbered states: sound, three stages of two states each, and failed."""
    stage = np.array([0, 1, 1, 2, 2, 3, 3, 4])
    table = np.zeros((8, 8))
    for i, j in np.ndindex(8, 8):
        rise = stage[j] - stage[i]
        if rise == 1:
            table[i, j] = between(rng, 1e-6, 1e-2)
        elif rise > 1 and rng.random() < 0.15:
            table[i, j] = between(rng, 1e-10, 1e-6)
    for i in range(1, 8):
        table[i, rng.choice(np.flatnonzero(stage == stage[i] - 1))] = between(rng, 1e-3, 10)
    horizon = between(rng, 24, 2000)
    rates, stages = jnp.asarray(table), jnp.asarray(stage)
    process = js.JumpProcess(lambda s: rates[s], lambda s, i: i)
    problem = js.FirstPassage(process, 0, lambda s: stages[s], 4, horizon=horizon)
    return Drawn(problem, stiff_chance(table, stage == 4, horizon), Chain(table, stage == 4))


def queue(rng: np.random.Generator) -> Drawn:
    """A queue overflows. Half of the models have each of: a batch, a slow spell, and an outage."""
    load, top, batch = rng.uniform(0.2, 0.5), int(rng.integers(16, 30)), int(rng.integers(5, 16))
    batches, slows, fails = (_sometimes(rng, 1e-10, 1e-5) for _ in range(3))
    pace, recovers, mends = rng.uniform(0.3, 0.8), between(rng, 0.01, 0.1), between(rng, 0.03, 1)

    def rates(x: Any) -> list[Any]:
        length, slow, out = x
        return [
            load, (length > 0) * (1 + (pace - 1) * slow) * (1 - out),
            slows * (1 - slow), recovers * slow,
            fails * (1 - out), mends * out,
            batches,
        ]  # fmt: skip

    jumps = np.vstack([up_and_down(3), [batch, 0, 0]])
    return _from_zero(rates, jumps, lambda x: x[0], top, between(rng, 30, 200), (800, 1, 1))


def units(rng: np.random.Generator) -> Drawn:
    """Of 30, 60 or 100 like units, too many are down. Half of the models have each of: a spell of
    wear, and a supply whose loss counts as several units."""
    count = int(rng.choice([30, 60, 100]))
    fail, wear = between(rng, 0.02, 0.3) / count, between(rng, 3, 30)
    wears, cuts = (_sometimes(rng, 1e-10, 1e-5) for _ in range(2))
    recovers, restores = between(rng, 0.01, 0.3), between(rng, 0.1, 3)
    top, supplied, horizon = int(rng.integers(7, 10)), int(rng.integers(3, 7)), between(rng, 5, 50)

    def of_plant(worn: Any, cut: Any) -> list[Any]:
        return [wears * (1 - worn), recovers * worn, cuts * (1 - cut), restores * cut]

    def rates(x: Any) -> Any:
        down, (worn, cut) = x[:-2], x[-2:]
        each = jnp.stack([fail * (1 + (wear - 1) * worn) * (1 - down), 1.0 * down], axis=1)
        return jnp.append(each, jnp.array(of_plant(worn, cut)))

    def of_totals(x: Any) -> list[Any]:
        down, worn, cut = x
        return [fail * (1 + (wear - 1) * worn) * (count - down), 1.0 * down, *of_plant(worn, cut)]

    worth = np.r_[np.ones(count, int), 0, supplied]
    process = js.JumpProcess(rates, up_and_down(count + 2))
    problem = js.FirstPassage(process, 0 * worth, lambda x: (worth * x).sum(), top, horizon=horizon)
    totals = _from_zero(
        of_totals, up_and_down(3), lambda x: x[0] + supplied * x[2], top, horizon, (count, 1, 1)
    )
    return totals._replace(problem=problem)


def network(rng: np.random.Generator) -> Drawn:
    """A gene's protein rises far above its mean. Half of the models have each of: a promoter that
    seldom turns to a faster state, and a burst of messengers."""
    decay, messengers, proteins = between(rng, 1, 5), rng.uniform(1, 3), rng.uniform(6, 15)
    opens, bursts = (_sometimes(rng, 1e-9, 1e-4) for _ in range(2))
    faster, closes, horizon = rng.uniform(2, 5), between(rng, 0.1, 2), rng.uniform(3, 6)
    making = proteins / messengers
    top = int(proteins + rng.uniform(8, 12) * np.sqrt(proteins * (1 + making / (1 + decay))))

    def rates(x: Any) -> list[Any]:
        is_open, messenger, protein = x
        return [
            opens * (1 - is_open), closes * is_open,
            messengers * decay * (1 + (faster - 1) * is_open), decay * messenger,
            making * messenger, 1.0 * protein,
            bursts,
        ]  # fmt: skip

    jumps = np.vstack([up_and_down(3), [0, 12, 0]])
    start = np.array([0, 2, round(proteins)])
    problem = js.FirstPassage(
        js.JumpProcess(rates, jumps), start, lambda x: x[2], top, horizon=horizon
    )
    p = chance_by(rates, jumps, start, lambda x: x[2] >= top, horizon, (1, 60, top))
    return Drawn(problem, p, Chain.in_box(rates, jumps, start, lambda x: x[2] >= top, (1, 60, 220)))


def diffusion(rng: np.random.Generator) -> Drawn:
    """Five coordinates relax and drive each other. Noise moves one to three of them, and the
    question is of the first at the horizon, where the state is normal."""
    dt, steps = 0.05, 50
    matrix = rng.normal(size=(5, 5)) * (rng.random((5, 5)) < 0.4) + np.eye(5, k=1)
    matrix -= (np.linalg.eigvals(matrix).real.max() + between(rng, 0.2, 2)) * np.eye(5)
    noise = between(rng, 0.3, 3, 5) * (rng.permutation(5) < rng.integers(1, 4))
    step, covariance = np.eye(5) + dt * matrix, np.zeros((5, 5))
    for _ in range(steps):
        covariance = step @ covariance @ step.T + dt * np.diag(noise**2)
    p = between(rng, 1e-12, 1e-5)
    top = stats.norm.isf(p) * covariance[0, 0] ** 0.5
    process = js.Diffusion(lambda t, x: matrix @ x, noise, dt)
    end = dt * steps
    problem = js.FirstPassage(process, np.zeros(5), lambda x: x[0], top, horizon=end, after=end)
    return Drawn(problem, p)


def modes(rng: np.random.Generator) -> Drawn:
    """The worst of three margins in eight normal inputs. They lie at right angles, so they are
    independent. In half of the models they are in different units."""
    directions = stats.ortho_group.rvs(8, random_state=rng)[:3]
    chances = between(rng, 1e-9, 1e-5) * between(rng, 0.01, 1, 3)
    distances = stats.norm.isf(chances)
    scales = between(rng, 1, 1e3, 3) ** (rng.random() < 0.5)

    def score(x: Any) -> Any:
        return jnp.max(scales * (directions @ x - distances))

    problem = js.Exceedance(score, js.inputs.Normal(shape=8), 0.0)
    return Drawn(problem, -np.expm1(np.log1p(-chances).sum()))


def outbreak(rng: np.random.Generator) -> Drawn:
    """An infection from outside spreads among 60 people. Half of the models have each of: a
    gathering that infects eight, and a strain that spreads faster. Immunity wanes."""
    contact, outside, wanes = rng.uniform(0.3, 0.7) / 60, between(rng, 0.01, 0.3), rng.uniform(0, 1)
    gathers, mutates = (_sometimes(rng, 1e-9, 1e-4) for _ in range(2))
    faster, top, horizon = rng.uniform(1.5, 3), int(rng.integers(16, 25)), rng.uniform(5, 20)

    def rates(x: Any) -> list[Any]:
        ill, immune, strain = x
        well = (60 - ill - immune) * (ill + immune < 60)
        return [
            well * (contact * (1 + (faster - 1) * strain) * ill + outside / 60),
            1.0 * ill, wanes * immune, gathers * (well >= 8), mutates * ill * (1 - strain),
        ]  # fmt: skip

    jumps = np.array([[1, 0, 0], [-1, 1, 0], [0, -1, 0], [8, 0, 0], [0, 0, 1]])
    start = np.zeros(3, int)
    problem = js.FirstPassage(
        js.JumpProcess(rates, jumps), start, lambda x: x[0], top, horizon=horizon
    )
    p = chance_by(rates, jumps, start, lambda x: x[0] >= top, horizon, (top + 8, 60, 1))
    return Drawn(problem, p, Chain.in_box(rates, jumps, start, lambda x: x[0] >= top, (60, 60, 1)))


KEPT_ASIDE = outbreak
"""No setting was chosen on it."""
FAMILIES: tuple[Family, ...] = (plant, diagram, queue, units, network, diffusion, modes, KEPT_ASIDE)
