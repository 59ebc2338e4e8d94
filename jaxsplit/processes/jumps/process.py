"""Markov jump processes, as the user describes them."""

import functools
import warnings
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...backend import overflow
from ...backend.keys import KEY_ARGUMENTS, with_led_key
from ...backend.traced import Traced
from ...backend.tracing import like, trace
from ...base import checks
from ...base.noise import Stream
from ...base.records import set_fields
from ...base.status import ReliabilityWarning
from ...base.types import Function, Real, Tree, real
from ..dynamics import Dynamics, Process, lane_axis
from ..states import trace_update
from .agenda import checked_entries, checked_period, trace_schedule
from .direct import Gillespie
from .increments import SparseTables, add_increment, add_sparse, sparse_tables
from .reactions import call_rates, is_wide
from .thinning import GeneralGillespie

_INDEX = jax.ShapeDtypeStruct((), jnp.int32)


class JumpProcess(Process):
    """A Markov process in continuous time: a reaction network, a queue, a repairable system.

    A step is one jump, and is exact. A state with no rate left ends its path.

    Args:
        rates: `rates(x)` gives the rate of each of k reactions, as an array or a list. Or,
            with `dt`, `rates(t, x)`.
        jumps: The k increments of the state, one a row. For a dict, each names what it changes. Or
            `jumps(x, index)`, which returns the state after reaction `index`. Or
            `jumps(key, x, index)`, for jumps of random size.
        dt: For `rates(t, x)`, a time over which the rates are smooth. It is no time step, and adds
            no bias. A run in which a rate peaks unforeseen within it meets a fault.
        schedule: Pairs `(time, change)`. At each time the state becomes `change(x)`; changes at
            one time are made in the order given. `None` for a change marks a time at which
            `rates(t, x)` breaks, so that `dt` need not resolve it.
        period: The schedule repeats after this time, as proof tests do. `rates(t, x)` is still
            given the time since the start.

    Examples:
        >>> import jax, jaxsplit as js
        >>> cells = js.JumpProcess(lambda n: [0.5 * n, 1.0 * n], jumps=[1, -1])
        >>> problem = js.FirstPassage(cells, 1, lambda n: n, threshold=12, horizon=1.0)
        >>> result = js.estimate(jax.random.key(0), problem, js.WeightedEnsemble(4000))
        >>> low, high = result.interval(0.999)
        >>> bool(low < 7.7565e-7 < high)
        True

    References:
        Gillespie, "Exact stochastic simulation of coupled chemical reactions".

        Lewis and Shedler, "Simulation of nonhomogeneous Poisson processes by thinning".
    """

    rates: Function
    jumps: Any
    _: KW_ONLY
    dt: Real | None = None
    schedule: Any = None
    period: Real | None = None

    def __post_init__(self) -> None:
        self._check_rates()
        if self.schedule is not None:
            set_fields(self, schedule=checked_entries(self.schedule))
        if self.period is not None:
            set_fields(self, period=checked_period(self.period, self.schedule))
        if callable(self.jumps):
            checks.function(
                "jumps",
                self.jumps,
                "jumps(key, x, index)" if self._has_random_jumps else "jumps(x, index)",
            )
        elif hasattr(self.jumps, "columns"):  # A table with a column for each species.
            set_fields(
                self, jumps={name: np.asarray(self.jumps[name]) for name in self.jumps.columns}
            )
        elif hasattr(self.jumps, "to_numpy"):
            set_fields(self, jumps=self.jumps.to_numpy())
        if not callable(self.jumps):
            for leaf in jax.tree.leaves(self.jumps, is_leaf=lambda x: x is None):
                checks.numbers("jumps", leaf)

    def _check_rates(self) -> None:
        takes_state = checks.takes(self.rates, 1)
        takes_time = checks.takes(self.rates, 2)
        if self.dt is None and takes_time and not takes_state:
            raise TypeError(
                "`rates` takes two arguments. For `rates(t, x)`, pass `dt`, a time over which the "
                "rates are smooth: `js.JumpProcess(rates, jumps, dt=0.1)`. Otherwise write "
                "`rates(x)`."
            )
        if self.dt is not None and takes_state and not takes_time:
            raise TypeError(
                "`dt` is for `rates(t, x)`, and yours takes only the state. Leave `dt` out: such a "
                "process is simulated exactly."
            )
        checks.function("rates", self.rates, "rates(x)" if self.dt is None else "rates(t, x)")
        if self.dt is not None:
            set_fields(self, dt=checks.scalar("dt", self.dt, checks.positives))

    @property
    def _has_random_jumps(self) -> bool:
        return checks.takes(self.jumps, 3) and not checks.takes(self.jumps, 2)

    def trace(self, start: Tree) -> tuple[Dynamics, Tree]:
        if self.dt is not None or self._has_random_jumps or self.schedule:
            return self.trace_for_any_time(start)
        state = like(start)
        rates = _warn_of_xor(trace("rates", self.rates, state, call=call_rates))
        reactions = len(rates.output) if isinstance(rates.output, list) else rates.output.size
        call = functools.partial(_fixed_jump, reactions)
        jump, widened = trace_update("jumps", self.jumps, call, _INDEX, state)
        if widened is not state:
            rates = trace("rates", self.rates, widened, call=call_rates)
        jump, tables = self._quickened(jump, reactions)
        dynamics = Gillespie(
            axis=_axis(reactions, state), jump=jump, tables=tables, rates=rates, reactions=reactions
        )
        return dynamics, widened

    def _quickened(self, jump: Traced, reactions: int) -> tuple[Traced, SparseTables | None]:
        """The jump of a large network touches only the species that it changes."""
        tables = sparse_tables(self.jumps, jump.output) if is_wide(reactions) else None
        if tables is None:
            return jump, None
        quick, _ = trace_update("jumps", tables, add_sparse, _INDEX, jump.output)
        return jump.run_as(quick), tables

    def trace_for_any_time(self, start: Tree) -> tuple[Dynamics, Tree]:
        def call_with_time(rates: Function, time: Array, x: Tree) -> Array:
            return jnp.asarray(
                call_rates(rates if self.dt is None else functools.partial(rates, time), x)
            )

        def trace_rates(state: Tree) -> Traced:
            time = jax.ShapeDtypeStruct((), real())
            return trace("rates", self.rates, time, state, call=call_with_time)

        def call_with_key(jumps: Any, stream: Stream, word: Array, index: Array, x: Tree) -> Tree:
            if self._has_random_jumps:
                return with_led_key(jumps, stream, word, x, index)
            return _fixed_jump(rates.output.size, jumps, index, x)

        state = like(start)
        rates = _warn_of_xor(trace_rates(state))
        trace_jump = functools.partial(
            trace_update, "jumps", self.jumps, call_with_key, *KEY_ARGUMENTS, _INDEX
        )
        jump, widened = trace_jump(state)
        agenda = None
        if self.schedule:
            agenda, widest = trace_schedule(
                self.schedule, self.period, widened, timed=self.dt is not None
            )
            if widest is not widened:
                jump, widened = trace_jump(widest)
        jump, tables = self._quickened(jump, rates.output.size)
        dynamics = GeneralGillespie(
            axis=_axis(rates.output.size, state),
            jump=jump,
            tables=tables,
            rates=rates if widened is state else trace_rates(widened),
            dt=self.dt,
            has_random_jumps=self._has_random_jumps,
            agenda=agenda,
        )
        return dynamics, widened


def _axis(reactions: int, state: Tree) -> int:
    return -1 if is_wide(reactions) else lane_axis(state)


def _fixed_jump(reactions: int, jumps: Any, index: Array, x: Tree) -> Tree:
    return jumps(x, index) if callable(jumps) else add_increment(jumps, reactions, index, x)


def _warn_of_xor(rates: Traced) -> Traced:
    if power := overflow.xor_as_power(rates.as_written[0].jaxpr):
        warnings.warn(
            f"`rates` uses `^ {power}`, which in Python is an exclusive or of bits. For a "
            "power, write `**`.",
            ReliabilityWarning,
            stacklevel=3,
        )
    return rates
