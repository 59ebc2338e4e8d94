"""Functions that a process pool can import."""

import os

import numpy as np


class KeepsItsGenerator:
    def __init__(self):
        self.rng = np.random.default_rng(3)

    def step(self, rng, x):
        return x + self.rng.normal()


def dies_above_two(x):
    if x > 2:
        os._exit(1)
    return x
