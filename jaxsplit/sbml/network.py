"""A reaction network as users meet it, with states and paths by the names of its file."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ..backend.precision import in_enough_precision
from ..base import checks
from ..base.formatting import Table
from ..base.records import Record, evolve, static
from ..base.types import Floats, Function, Real, Tree, float64, real
from ..processes.passage_tracing import trace_passage
from ..processes.problems import FirstPassage
from .description import CONSTRAINTS, CONVENTIONS, Description, Values, some_of
from .exactness import float32_obstacle
from .formulas import TIME, evaluate
from .process import NetworkProcess, given_start, start_of
from .simulation import states_at
from .timing import has_time, smooth_time, varies_between_switches
from .vectors import Vectors, counts_of

_SIMULATED_STEPS = 10_000_000


class Amounts(Mapping[str, Any]):
    """A state by id. Only what is asked for is worked out, so a score pays for no more."""

    def __init__(self, vectors: Vectors, state: Any, time: Real | None = None) -> None:
        self._vectors = vectors
        self._state = state
        self._time = time

    def __iter__(self) -> Iterator[str]:
        model = self._vectors.model
        yield from self._vectors.values
        yield from (k for k, x in model.ruled.items() if self._time is not None or not has_time(x))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, name: str) -> Any:
        model = self._vectors.model
        name = model.id_of(name)
        if name in model.ruled:
            formula = model.ruled[name]
            if self._time is None and has_time(formula):
                raise ValueError(
                    f"The rule for `{name}` depends on the time, and a score sees only the state. "
                    "Use the amounts that the rule is made of."
                )
            amounts = {x: self[x] * 1.0 for x in formula.symbols - {TIME.value}}
            return evaluate(formula, amounts | {TIME.value: self._time})
        if name not in model.initial:
            raise KeyError(model.unknown(name, [*model.initial, *model.ruled]))
        if name not in model.varying:
            return self._vectors.values[name]
        vector = self._state["variables"] if name in model.variables else counts_of(self._state)
        return vector[..., self._vectors.places[name]]


@jax.tree_util.register_pytree_node_class
class PathsById(dict[str, Floats]):
    """A dict by id, in which a name may stand for one."""

    def __init__(self, paths: Mapping[str, Floats], names: Mapping[str, str]) -> None:
        super().__init__(paths)
        self.names = names

    def __missing__(self, name: str) -> Floats:
        if self.names.get(name) not in self:
            raise KeyError(name)
        return self[self.names[name]]

    def tree_flatten(self) -> tuple[list[Floats], tuple]:
        return list(self.values()), (tuple(self), tuple(self.names.items()))

    @classmethod
    def tree_unflatten(cls, labels: tuple, paths: list[Floats]) -> "PathsById":
        return cls(dict(zip(labels[0], paths, strict=True)), dict(labels[1]))


class Network(Table, Record):
    """A reaction network in molecule counts, which `read_sbml` returns. It never changes.

    The id of a species always stands for its amount, and never for a concentration. That of a
    local parameter is `reaction.parameter`. A name that is unique serves wherever an id does.

    Examples:
        >>> import jax, jaxsplit as js
        >>> network = js.read_sbml(js.models.GENE_SBML).with_values({"protein": 0})
        >>> network.simulate(jax.random.key(0), times=[0, 1, 2], n=5)["protein"].shape
        (5, 3)
        >>> network.passage("protein", 32, horizon=10).threshold
        32.0
    """

    _model: Description = static()
    _digest: str = static()
    _changes: dict[str, Real]

    @property
    def _vectors(self) -> Vectors:
        return Vectors(self._model, self._model.values(self._changes))

    @property
    def values(self) -> dict[str, Real]:
        """Every parameter, volume and starting amount, by id; but not what a rule determines."""
        values = self._model.values(self._changes).items()
        return {name: x if checks.is_traced(x) else float(x) for name, x in values}

    @property
    def names(self) -> dict[str, str]:
        """The id of each name that serves for one."""
        return dict(self._model.names)

    @property
    def rate_constants(self) -> dict[str, Real]:
        """Those of the `values` that only the rates depend on, and that are not zero: what
        `sensitivity` can rank."""
        model = self._model
        others = [x for reaction in model.reactions for x in reaction.changes.values()]
        others += [
            x for event in model.events for x in (event.trigger, *event.assignments.values())
        ]
        others += model.switch_times
        fixed = set(model.species).union(model.varying, *(x.symbols for x in others))
        used = set[str]().union(*(law.symbols for law in model.laws))
        for name, formula in reversed(model.initial.items()):
            for names in (fixed, used):
                if name in names and formula is not None and name not in self._changes:
                    names |= formula.symbols
        free = (x for x in used - fixed if x in self._changes or not _is_derived(model, x))
        values = {k: x for k, x in self.values.items() if checks.is_traced(x) or x != 0}
        return {name: values[name] for name in sorted(free) if name in values}

    def with_values(self, changes: Mapping[str, Real]) -> "Network":
        """A copy with some of the `values` changed. What initial assignments and concentrations
        derive from them follows.

        Args:
            changes: Numbers by id. They may be traced.
        """
        if not isinstance(changes, Mapping):
            raise TypeError(f"`changes` must be a dict of numbers by id, not {changes!r}.")
        model = self._model
        changes = {model.id_of(name): value for name, value in changes.items()}
        for name in changes:
            if name in model.ruled:
                inputs = ", ".join(sorted(model.ruled[name].symbols)) or "the rule in the file"
                raise ValueError(
                    f"An assignment rule determines `{name}`. Change {inputs} instead."
                )
            if name not in model.initial:
                raise ValueError(model.unknown(name, model.initial))
        checked = {name: checks.scalar(name, value) for name, value in changes.items()}
        return evolve(self, _changes=self._changes | checked)

    def amounts(self, states: Tree) -> Mapping[str, Any]:
        """States by id, as a score sees them.

        Args:
            states: One or many states of a `passage`: `Result.samples`, or what a guide is given.
        """
        return Amounts(self._vectors, states)

    def rates(self, time: Real = 0.0) -> dict[str, Real]:
        """The rate of each reaction at the starting amounts, as a run works it out. The
        other direction of a net rate `r` is `"r reversed"`.

        Args:
            time: For laws that depend on it.
        """
        moment = checks.scalar("time", time)

        def work_out() -> Floats:
            vectors = self._process(None, None).vectors()
            laws = vectors.all(self._model.laws)
            return laws(jnp.asarray(moment, real()), jax.device_put(given_start(vectors)))

        rates: Any = in_enough_precision(work_out)
        rates = rates if checks.is_traced(rates) else rates.tolist()
        return {x.id: rate for x, rate in zip(self._model.reactions, rates, strict=True)}

    def passage(
        self, score: str | Function, threshold: Real | None = None, **options: Any
    ) -> FirstPassage:
        """The question whether a score reaches a threshold.

        Args:
            score: An id or a name, or a function of a dict by id.
            threshold: Only `js.quantile` does without it.
            **options: Those of `FirstPassage`. `stop` takes a dict by id too. If a law changes
                smoothly with time, `dt` is that of `JumpProcess`; by default it is found from the
                laws and the horizon.
        """
        vectors = self._vectors
        if isinstance(score, str):
            score = self._score_of(score)
        checks.function("score", score, "score(amounts)")
        if (stop := options.get("stop")) is not None:
            checks.function("stop", stop, "stop(amounts)")
            options["stop"] = lambda x: stop(Amounts(vectors, x))
        dt = self._smooth_time(options.pop("dt", None), options.get("horizon"))
        process = self._process(dt, options.get("horizon"), has_stop=stop is not None)
        is_widened = process.float32_obstacle and not checks.under_trace(self._changes)
        with float64() if is_widened else contextlib.nullcontext():
            start = start_of(vectors)
        by_state = lambda x: score(Amounts(vectors, x))  # noqa: E731
        return FirstPassage(process, start, by_state, threshold, **options)

    @property
    def _known_values(self) -> Values:
        """The file's own stand in for those that are traced."""
        known = {name: x for name, x in self._changes.items() if not checks.is_traced(x)}
        return self._model.values(known)

    def _process(
        self, dt: Real | None, horizon: Real | None, has_stop: bool = False
    ) -> NetworkProcess:
        model = self._model
        is_known = horizon is not None and not checks.is_traced(horizon)
        until = checks.scalar("horizon", horizon, checks.positives) if is_known else 0.0
        unchecked = [CONSTRAINTS] * (model.has_constraints and not has_stop)
        process = NetworkProcess(model, self._digest, self._changes, dt)
        return evolve(
            process,
            doubt=" ".join([*model.doubts, *unchecked]) or None,
            float32_obstacle=float32_obstacle(model, self._known_values, until),
        )

    def _score_of(self, name: str) -> Function:
        model = self._model
        name = model.id_of(name)
        if name not in model.initial and name not in model.ruled:
            raise ValueError(model.unknown(name, [*model.initial, *model.ruled]))
        symbols = model.ruled[name].symbols if name in model.ruled else {name}
        if model.varying.isdisjoint(symbols):
            raise ValueError(f"No reaction or event changes `{name}`. Choose an id that changes.")
        return lambda amounts: amounts[name]

    def _smooth_time(self, dt: Real | None, horizon: Real | None) -> Real | None:
        model = self._model
        timed = [x.id for x in model.reactions if varies_between_switches(x.law)]
        if not timed and dt is not None:
            raise ValueError("`dt` is for laws that change smoothly with time. Leave it out.")
        if not timed or dt is not None:
            return None if dt is None else checks.scalar("dt", dt, checks.positives)
        if horizon is None or checks.is_traced(horizon):
            raise ValueError(
                f"The rate of `{timed[0]}` changes with time. Pass a `horizon` that is not traced, "
                "or `dt`, a time over which the rates are smooth."
            )
        horizon = checks.scalar("horizon", horizon, checks.positives)
        return smooth_time(model.laws, model.counted_set, self._known_values, horizon)

    def simulate(
        self,
        key: jax.Array,
        times: ArrayLike,
        n: int = 1,
        *,
        dt: Real | None = None,
        max_steps: int = _SIMULATED_STEPS,
    ) -> dict[str, Floats]:
        """Plain, exact paths.

        Args:
            key: A JAX random key.
            times: When to look at them, in rising order. What an event does at a time is seen then.
            n: The number of paths.
            dt: As in `passage`.
            max_steps: A path this long is a fault. Under a trace, a fault makes every amount NaN.

        Returns:
            By id, the amounts of each species, and the values of whatever else a rule or an event
            sets, shaped `(n, len(times))`.
        """
        key_data = checks.key(key)
        n = checks.integer("n", n)
        moments = checks.spreads("times", times)
        is_known = not checks.is_traced(moments)
        if (
            np.ndim(moments) != 1
            or not len(moments)
            or (is_known and min(np.diff(moments), default=0) < 0)
        ):
            raise ValueError(f"`times` must be a list of times in rising order, not {times!r}.")
        horizon = (float(moments[-1]) or 1.0) if is_known else moments[-1]
        problem = self.passage(lambda _: 0, 1, horizon=horizon, dt=dt, max_steps=max_steps)
        states, sound = in_enough_precision(
            lambda: states_at(key_data, trace_passage(problem, None), moments, n)
        )
        amounts = Amounts(self._vectors, states, moments)
        model = self._model
        names = dict.fromkeys([*model.species, *model.variables, *model.ruled])
        xp = jnp if checks.is_traced((states, self._changes)) else np
        fill = xp.where(sound, xp.zeros((n, len(moments))), np.nan)
        lacking = self._vectors.values.lacking
        return PathsById({x: amounts[x] + fill for x in names if x not in lacking}, model.names)

    def table_rows(self) -> list[tuple[str, str]]:
        model = self._model
        shown = some_of(model.counted, model.label)
        return [
            ("network", model.name),
            ("species", f"{len(model.counted)} that reactions change: {shown}"),
            ("reactions", str(len(model.reactions))),
            ("events", str(len(model.events))),
            ("convention", f"{model.convention}: {CONVENTIONS[model.convention]}"),
            *(("note", note) for note in model.notes),
        ]


def _is_derived(model: Description, name: str) -> bool:
    formula = model.initial[name]
    return formula is not None and bool(formula.symbols)
