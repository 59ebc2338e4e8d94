"""Exact answers for small Markov models, worked out without the library."""

import numpy as np
from scipy import sparse, stats


def walk_reaches(up, start, top):
    """The chance that a walk of unit steps reaches `top` before 0."""
    if up == 0.5:
        return start / top
    odds = (1 - up) / up
    return (odds**start - 1) / (odds**top - 1)


def absorbed_by(generator, start, time):
    """The chance of being in the last state at `time`, by uniformisation.

    All its terms are positive, so a tiny chance keeps its digits.
    """
    generator = sparse.csr_array(generator)
    leaving = generator.sum(1)
    rate = leaving.max()
    moves = generator / rate + sparse.diags_array(1 - leaving / rate)
    chance = np.zeros(len(leaving))
    chance[-1] = 1
    total = 0.0
    for weight in stats.poisson.pmf(np.arange(int(rate * time * 1.5 + 200)), rate * time):
        total += weight * chance[start]
        chance = moves @ chance
    return total


def birth_and_death(rates, start, top, time, bottom=0):
    """The chance that a count with `rates(n) = [up, down]` reaches `top` by `time`."""
    up, down = rates(np.arange(bottom, top, dtype=float))
    generator = sparse.diags_array([up, np.append(down[1:], 0)], offsets=[1, -1])
    return absorbed_by(generator, start - bottom, time)


def network(rates, jumps, start, is_hit, time, limits):
    """The chance that a network of counts, each from 0 to its limit, makes a hit by `time`."""
    states = list(np.ndindex(*np.add(limits, 1)))
    place = {state: index for index, state in enumerate(states)}
    generator = sparse.dok_array((len(states) + 1,) * 2)
    for state in states:
        for rate, jump in zip(rates(state), jumps, strict=True):
            after = tuple(np.add(state, jump))
            target = len(states) if is_hit(after) else place.get(after)
            if rate > 0 and target is not None:
                generator[place[state], target] += rate
    return absorbed_by(generator, place[tuple(start)], time)


def autoregression(factor, spread, start, top):
    """The chance that x -> factor x + spread z reaches `top` before 0, by quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    x = np.append((nodes + 1) * top / 2, start)
    moves = stats.norm.pdf(x[:-1], factor * x[:, None], spread) * weights * top / 2
    direct = stats.norm.sf(top, factor * x, spread)
    return direct[-1] + moves[-1] @ np.linalg.solve(np.eye(200) - moves[:-1], direct[:-1])


def euler_reach(drift, deviation, start, low, high, steps, cells=1500):
    """The chance that an Euler chain passes `high`, on a grid that reflects far below."""
    edges = np.linspace(low, high, cells + 1)
    x = np.append((edges[1:] + edges[:-1]) / 2, start)
    above = stats.norm.sf((edges - (x + drift(x))[:, None]) / deviation)
    chance = np.zeros(cells + 1)
    for _ in range(steps):
        chance = -np.diff(above) @ chance[:-1] + above[:, -1]
    return chance[-1]
