"""Draws the README's picture: `python docs/picture.py`."""

from pathlib import Path

import jax
from matplotlib import pyplot

import jaxsplit as js

key, problem = jax.random.key(0), js.models.drifted_brownian(12.0).problem
figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 2.4), layout="constrained")
js.plot.paths(js.reactive_paths(key, problem, js.AMS(1000), count=6, every=4), left)
left.set(title="Paths that climb to 12 against a drift", ylabel="x")
js.plot.tail(js.estimate(key, problem, js.AMS(1000)), right)
right.set(title="The chance of every height, from one run")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
