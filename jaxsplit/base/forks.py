"""A forked child inherits XLA's state without its threads, and would wait for them for ever."""

import functools
import os


@functools.cache
def _first_process() -> int:
    return os.getpid()


def refuse_forked_child() -> None:
    """Raise if this process was forked from one that had already begun a run."""
    if os.getpid() != _first_process():
        raise RuntimeError(
            "This process was forked from one in which JAX had started its threads, and a run "
            "here would hang. Start workers afresh, with `multiprocessing.get_context('spawn')` as "
            "the pool's context. Or pass `replicas`, which uses all the cores."
        )
