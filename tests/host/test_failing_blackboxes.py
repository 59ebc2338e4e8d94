"""A black box that fails ends its run at once, and leaves nothing behind."""

import concurrent.futures

import numpy as np
import pytest

import jaxsplit as js

from ..support import KEY, NORMAL, python

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.parametrize("failure", [ZeroDivisionError, js.SimulationError])
def test_few_calls_follow_a_failure(failure):
    calls = []

    def solver(x):
        calls.append(x)
        if len(calls) == 5:
            return 1 / 0 if failure is ZeroDivisionError else np.nan
        return x

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        problem = js.Exceedance(js.blackbox(solver, executor=pool), NORMAL, 1)
        with pytest.raises(failure):
            js.estimate(KEY, problem, js.MonteCarlo(10_000))
        assert len(calls) < 1000
        assert js.estimate(KEY, problem, js.MonteCarlo(10_000)).reliable


@pytest.mark.slow
def test_an_error_and_then_a_dead_worker(tmp_path):
    (tmp_path / "solver.py").write_text(
        "import os, pathlib, time\n"
        "def solve(x):\n"
        "    if (mark := pathlib.Path(__file__).with_name('mark')).exists():\n"
        "        time.sleep(0.5), os._exit(1)\n"
        "    mark.touch(), 1 / 0\n"
    )
    code = """
        import concurrent.futures, multiprocessing, sys, jax, jaxsplit as js
        sys.path.append(sys.argv[1])
        from solver import solve
        pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        problem = js.Exceedance(js.blackbox(solve, executor=pool), js.inputs.Normal(), 1)
        for _ in range(2):
            try:
                js.estimate(jax.random.key(0), problem, js.MonteCarlo(1000))
            except Exception as error:
                print(type(error).__name__)
        pool.shutdown()
    """
    assert python(code, tmp_path).split() == ["ZeroDivisionError", "BrokenProcessPool"]


def test_the_same_box_works_after_ctrl_c():
    code = """
        import os, signal, time, jax, jaxsplit as js
        signal.signal(signal.SIGINT, signal.default_int_handler)
        calls = []
        def solver(x):
            calls.append(x)
            if len(calls) == 50:
                os.kill(os.getpid(), signal.SIGINT)
                time.sleep(1)
            return x
        box = js.blackbox(solver)
        call = jax.random.key(0), js.Exceedance(box, js.inputs.Normal(), 1), js.MonteCarlo(1000)
        try:
            js.estimate(*call)
        except KeyboardInterrupt:
            print(js.estimate(*call).reliable, jax.jit(lambda: js.estimate(*call).reliable)())
    """
    assert python(code).split() == ["True", "True"]
