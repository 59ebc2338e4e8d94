"""What can be asked: the two kinds of problem."""

from dataclasses import KW_ONLY
from typing import Any

import jax

from ..base import checks
from ..base.records import Record, derived, set_fields, static
from ..base.types import Function, Real, Tree
from ..host.box import Blackbox
from ..inputs.scipy_laws import from_scipy
from ..inputs.structure import as_laws, is_law
from .dynamics import Process

EVENTS = (">=", ">", "<=", "<")


def holds_laws(start: Tree) -> bool:
    return any(map(is_law, jax.tree.leaves(start, is_law)))


def with_laws(start: Tree) -> Tree:
    """`start` as it is; or if it holds a law, as a pytree of laws with its numbers as constants."""
    if not callable(start) or hasattr(start, "rvs"):
        leaves = jax.tree.leaves(start, is_law)
        if any(is_law(leaf) or from_scipy(leaf) is not None for leaf in leaves):
            return as_laws(start, "start")
    return start


def orient(event: str) -> int:
    """The sign that turns the user's scores into levels, which rise towards the event."""
    return -1 if event.startswith("<") else 1


def _optional(name: str, value: object, check: checks.Check = checks.numbers) -> Real | None:
    return None if value is None else checks.scalar(name, value, check)


class Exceedance(Record):
    """P[score(X) `event` threshold], for random inputs X.

    Args:
        score: `score(x)` for one input: JAX code, or any code inside `js.blackbox`.
        inputs: A law from `js.inputs`, a frozen `scipy.stats` distribution, or a tuple, list or
            dict of these. `score` receives the same structure.
        threshold: Only `js.quantile` does without it.
        event: One of `">="`, `">"`, `"<="` and `"<"`.
        system: With it, `score` returns the values of several components, as an array, a tuple or
            a dict, each in its own units. `threshold` is one number or has the same structure. The
            event is that any one passes its threshold, for `"series"`, or that all do, for
            `"parallel"`. `Result.contributions` then says which matter.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.Exceedance(lambda x: x, js.inputs.Normal(), 4.0)
        >>> low, high = js.estimate(jax.random.key(0), problem).interval(0.999)
        >>> bool(low < 3.167e-5 < high)
        True
    """

    score: Function
    inputs: Tree
    threshold: Any = None
    _: KW_ONLY
    event: str = static(default=">=")
    system: str | None = static(default=None)

    def __post_init__(self) -> None:
        score = self.score.function if isinstance(self.score, Blackbox) else self.score
        checks.function("score", score, "score(x)")
        checks.choice("event", self.event, EVENTS)
        set_fields(self, inputs=as_laws(self.inputs), threshold=self._checked_threshold())

    def _checked_threshold(self) -> Tree:
        if self.system is not None:
            checks.choice("system", self.system, ("series", "parallel"))
            return jax.tree.map(lambda x: checks.numbers("threshold", x), self.threshold)
        if isinstance(self.threshold, dict | tuple):
            raise ValueError(
                f"`threshold` must be one number, not {self.threshold!r}. For one for each of "
                'several scores, pass `system="series"` or `system="parallel"`.'
            )
        return _optional("threshold", self.threshold)

    @property
    def in_levels(self) -> tuple[str, Real | None]:
        """The event and the threshold of a run's levels. A system's rise towards zero."""
        if self.system is None:
            return self.event, self.threshold
        return self.event.replace("<", ">"), 0.0


class FirstPassage(Record):
    """P[score(x) reaches `threshold` before the path ends].

    A path ends when, after a step, `score(x) <= floor` or `stop(x)`, or when its time reaches
    `horizon`. A step that both reaches and ends counts as reaching. If `horizon` is no whole
    number of steps, a diffusion's last step is shorter, and a chain stops at the step before.

    Args:
        process: A `Diffusion`, a `JumpProcess` or a `MarkovChain`.
        start: A state, which is any pytree of arrays, or `start(key)` returning one. It may be a
            law, or hold laws among its leaves, which are drawn once for each path. Methods explore
            those laws, so keep an uncertain parameter in the state.
        score: `score(x)` for one state.
        threshold: Only `js.quantile` does without it.
        floor: A path ends when, after a step, its score is at or below this.
        stop: `stop(x)` says whether a path ends at a state.
        horizon: A path ends at this time.
        after: A crossing counts only at this time or later, and so does being past the threshold
            then. `after=horizon` asks about the state at the horizon.
        monitor: `"steps"` looks at the score after each step. `"continuous"`, for a diffusion, also
            accounts for crossings of threshold and floor between steps, by the boundary shift of
            Broadie, Glasserman and Kou, "A continuity correction for discrete barrier options";
            with a `horizon`, by drawing the extremes of a Brownian bridge. It needs a
            differentiable score, and leaves `stop` as it is.
        max_steps: A path this long is a fault. The default is a million steps, or a horizon whose
            number of steps is known.
        event: `">="` or `">"` for a rise to the threshold; `"<="` or `"<"` for a fall, in which
            case `floor` is the bound above: a path ends when `score(x) >= floor`.

    Examples:
        >>> import jax, jaxsplit as js
        >>> falling = js.Diffusion(drift=lambda t, x: -1.0, noise=1.0, dt=0.01)
        >>> problem = js.FirstPassage(falling, 1.0, lambda x: x, threshold=6.0, floor=0.0)
        >>> low, high = js.estimate(jax.random.key(0), problem, js.AMS(1000)).interval(0.999)
        >>> bool(low < 3.554e-5 < high)
        True
    """

    process: Process
    start: Tree
    score: Function
    threshold: Real | None = None
    _: KW_ONLY
    floor: Real | None = None
    stop: Function | None = None
    horizon: Real | None = None
    after: Real = 0
    has_end_time: bool | None = derived(default=None, static=True)
    """Whether `after` was given. It stays known when a trace hides the value."""
    monitor: str = static(default="steps")
    max_steps: int | None = static(default=None)
    event: str = static(default=">=")

    def __post_init__(self) -> None:
        if not isinstance(self.process, Process):
            raise TypeError(
                "`process` must be a `js.Diffusion`, a `js.JumpProcess` or a `js.MarkovChain`, "
                f"not {self.process!r}."
            )
        checks.function("score", self.score, "score(x)")
        if isinstance(self.score, Blackbox):
            raise TypeError(
                "`score` of a path runs at every step, so it cannot be a `js.blackbox`. Write it "
                "in JAX; or let a black-box `step` put it in the state, for `score` to read; or "
                "make the whole simulation the score of a `js.Exceedance`."
            )
        if self.stop is not None:
            checks.function("stop", self.stop, "stop(x)")
        set_fields(self, start=with_laws(self.start))
        if callable(self.start):
            checks.function("start", self.start, "start(key)")
        checks.choice("event", self.event, EVENTS)
        checks.choice("monitor", self.monitor, ("steps", "continuous"))
        if self.monitor == "continuous" and not self.process.has_continuous_paths:
            raise ValueError(
                '`monitor="continuous"` needs a `js.Diffusion`: nothing lies between the steps of '
                'a chain or a jump process. Use `monitor="steps"`.'
            )
        set_fields(
            self,
            threshold=_optional("threshold", self.threshold),
            floor=_optional("floor", self.floor),
            horizon=_optional("horizon", self.horizon, checks.positives),
        )
        if self.max_steps is not None:
            set_fields(self, max_steps=checks.integer("max_steps", self.max_steps, most=2**30))
        self._check_after()
        self._check_floor()

    @property
    def in_levels(self) -> tuple[str, Real | None]:
        """The event and the threshold of a run's levels."""
        return self.event, self.threshold

    def _check_after(self) -> None:
        after = checks.scalar("after", self.after, checks.spreads)
        if isinstance(after, float) and isinstance(self.horizon, float) and after > self.horizon:
            raise ValueError(
                f"`after` ({after}) lies past `horizon` ({self.horizon}), so no crossing could "
                "count. For the state at the horizon, pass `after=horizon`."
            )
        # Zero stays the integer of the default, which a checkpoint's digest leaves out.
        is_zero = isinstance(after, float) and after == 0
        set_fields(self, after=0 if is_zero else after, has_end_time=not is_zero)

    def _check_floor(self) -> None:
        sign = orient(self.event)
        if (
            isinstance(self.floor, float)
            and isinstance(self.threshold, float)
            and sign * self.floor >= sign * self.threshold
        ):
            side, other = (
                ("below", '"<="` for a fall') if sign > 0 else ("above", '">="` for a rise')
            )
            raise ValueError(
                f"`floor` ({self.floor}) must lie {side} `threshold` ({self.threshold}). "
                f"Pass `event={other} to the threshold."
            )


Problem = Exceedance | FirstPassage
