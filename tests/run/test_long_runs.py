"""Progress, a target error, checkpoints, devices and hosts."""

import errno
import os
import shutil
import signal
import subprocess
import time

import jax
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.files import checkpoint
from jaxsplit.run import progress

from ..support import (
    KEY,
    NORMAL,
    assert_calibrated,
    assert_same,
    brownian,
    output_of,
    python,
    repeat,
    start_python,
)

PROBLEM, METHOD = brownian().problem, js.AMS(300)


def test_progress_shows_when_asked_or_watched_and_changes_nothing(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    quiet = js.estimate(KEY, PROBLEM, METHOD)
    assert capsys.readouterr().err == ""
    assert_same(js.estimate(KEY, PROBLEM, METHOD, progress=True), quiet)
    assert "level" in capsys.readouterr().err
    monkeypatch.setattr(progress, "interactive", lambda: True)
    js.estimate(KEY, PROBLEM, METHOD)
    assert "cost" in capsys.readouterr().err


@pytest.mark.slow
def test_a_target_error_is_met_without_bias_or_lost_coverage():
    model = brownian(3.0)
    results = repeat(model.problem, METHOD, 300, rel_error=0.06)
    assert all(r.rel_error <= 0.06 and r.status == js.Status.OK for r in results)
    assert_calibrated(results, model.p)


@pytest.mark.parametrize("budget", [{"max_replicas": 3}, {"max_cost": 2e5}])
def test_a_spent_budget_says_so(budget):
    with pytest.warns(js.ReliabilityWarning, match="budget"):
        result = js.estimate(KEY, PROBLEM, METHOD, rel_error=0.001, **budget)
    assert result.status == js.Status.BUDGET_SPENT and result.replicas <= 3


def test_another_calls_checkpoint_and_a_damaged_one_are_refused_untouched(tmp_path):
    js.estimate(KEY, PROBLEM, METHOD, checkpoint=(path := tmp_path / "run"))
    saved = path.read_bytes()
    other_score = js.FirstPassage(PROBLEM.process, 1.0, lambda x: 2 * x, 6.0, floor=0.0)
    for what, call in [
        ("key", (jax.random.key(1), PROBLEM, METHOD)),
        ("problem", (KEY, brownian(7.0).problem, METHOD)),
        ("problem", (KEY, brownian(drift=-2.0).problem, METHOD)),
        ("problem", (KEY, other_score, METHOD)),
        ("method", (KEY, PROBLEM, js.AMS(300, 0.5))),
    ]:
        with pytest.raises(js.FileError, match=f"another {what}"):
            js.estimate(*call, checkpoint=path)
    assert path.read_bytes() == saved
    flipped = saved[:5000] + bytes(255 - x for x in saved[5000:5400]) + saved[5400:]
    for damaged in (b"", b"notes", saved[:-100], flipped):
        path.write_bytes(damaged)
        with pytest.raises(js.FileError, match="damaged"):
            js.estimate(KEY, PROBLEM, METHOD, checkpoint=path)
        assert path.read_bytes() == damaged


def test_a_full_disk_keeps_the_last_checkpoint(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    js.estimate(KEY, PROBLEM, METHOD, checkpoint=(path := tmp_path / "run"))
    saved = path.read_bytes()
    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space.*intact"):
        patch.setattr(os, "fsync", full)
        js.estimate(KEY, PROBLEM, METHOD, checkpoint=path, replicas=3)
    assert path.read_bytes() == saved and os.listdir(tmp_path) == ["run"]
    resumed = js.estimate(KEY, PROBLEM, METHOD, checkpoint=path, replicas=3)
    assert_same(resumed, js.estimate(KEY, PROBLEM, METHOD, replicas=3))


@pytest.mark.slow
def test_a_run_killed_while_writing_resumes_in_a_new_process(tmp_path):
    killed = start_python(
        """
        import itertools, os, signal, sys, jax, jaxsplit as js
        from jaxsplit.files import checkpoint; from jaxsplit.run import driver
        checkpoint.Checkpoint.due, driver._PAUSE, writes = True, 0, itertools.count()
        os.fsync = lambda _: next(writes) == 3 and os.kill(os.getpid(), signal.SIGKILL)
        problem = js.models.drifted_brownian(6.0, dt=0.1).problem
        js.estimate(jax.random.key(0), problem, js.AMS(300), replicas=2, checkpoint=sys.argv[1])
        """,
        path := tmp_path / "run",
    )
    killed.communicate(timeout=200)
    assert killed.returncode == -signal.SIGKILL
    stored = np.load(path)  # Threads may have run either replica, and neither has ended.
    assert sum(stored.get(f"stage/{i}/.ledger.stages", 0) for i in range(2)) >= 3
    assert not any(name.startswith("run/") for name in stored)
    resumed = js.estimate(KEY, PROBLEM, METHOD, replicas=2, checkpoint=path)
    assert_same(resumed, js.estimate(KEY, PROBLEM, METHOD, replicas=2))


@pytest.mark.slow
def test_a_blackbox_run_resumes_without_repeating_its_levels(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint.Checkpoint, "due", True)
    calls, limit = [], [np.inf]

    def solver(x):
        calls.append(x)
        if len(calls) > limit[0]:
            raise KeyboardInterrupt
        return x

    call = KEY, js.Exceedance(js.blackbox(solver), NORMAL, 4.0), js.SubsetSimulation(500)
    whole = js.estimate(*call)
    calls.clear()
    limit[0] = 1700
    with pytest.raises(KeyboardInterrupt):
        js.estimate(*call, checkpoint=tmp_path / "run")
    calls.clear()
    assert_same(js.estimate(*call, checkpoint=tmp_path / "run"), whole)
    # Only the level under way is repeated, and a few calls recognise the solver.
    assert len(calls) <= whole.cost - 1700 + 500 + 16


@pytest.mark.slow
def test_ctrl_c_stops_a_long_run(tmp_path):
    process = start_python(
        """
        import signal, sys, jax, jaxsplit as js
        signal.signal(signal.SIGINT, signal.default_int_handler)
        problem = js.models.drifted_brownian(100.0).problem
        js.estimate(jax.random.key(0), problem, replicas=999, checkpoint=sys.argv[1])
        """,
        path := tmp_path / "run",
    )
    try:
        while not path.exists() and process.poll() is None:
            time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
    finally:
        process.kill()


REPLICAS = """
    import sys, jax
    if len(sys.argv) > 1:
        address = "127.0.0.1:29517"  # In a network of its own, where no port is taken.
        jax.distributed.initialize(
            address, 2, int(sys.argv[1]),
            coordinator_bind_address=address, cluster_detection_method="deactivate",
        )
    import jaxsplit as js
    problem = js.models.drifted_brownian(6.0, dt=0.1).problem
    result = js.estimate(jax.random.key(0), problem, js.AMS(300), replicas=5)
    print("answer", jax.device_count(), result._runs.log_p.tolist(), result.cost, flush=True)
"""


def expected(devices):
    result = js.estimate(KEY, PROBLEM, METHOD, replicas=5)
    return f"answer {devices} {result._runs.log_p.tolist()} {result.cost}"


@pytest.mark.quick
def test_any_number_of_devices_gives_the_same_replicas():
    assert expected(3) in python(REPLICAS, JAX_NUM_CPU_DEVICES="3")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"),
    [
        ("drifted_brownian(6.0, dt=0.1)", "WeightedEnsemble(300)"),
        ("repairable_system()", "WeightedEnsemble(300)"),
        ("four_branch()", "ImportanceSampling(1000, pilot=300)"),
    ],
)
def test_methods_with_a_pilot_give_the_same_replicas_on_any_number_of_devices(model, method):
    code = f"""
        import jax
        import jaxsplit as js
        result = js.estimate(jax.random.key(0), js.models.{model}.problem, js.{method}, replicas=5)
        print(jax.device_count(), result.cost, *result._runs.log_p.tolist())
    """
    # A program for several devices may round differently: by 2e-5 in log p, in float32.
    outputs = (python(code, JAX_NUM_CPU_DEVICES=n, JAX_ENABLE_X64="1") for n in "13")
    one, three = (np.array(output.split(), float) for output in outputs)
    assert (one[0], three[0]) == (1, 3)
    assert len(set(one[2:])) == 5
    np.testing.assert_allclose(three[1:], one[1:], rtol=1e-10)


LOOPBACK = """
    import fcntl, socket, struct, subprocess, sys
    fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH14x", b"lo", 0x41))  # Bring it up.
    socket.sethostname("localhost")
    # Each host has a pipe of its own: in a shared one their lines can interleave.
    command = [sys.executable, "-c", sys.argv[1]]
    hosts = [subprocess.Popen([*command, rank], stdout=subprocess.PIPE) for rank in "01"]
    try:
        for host in hosts:
            print(host.communicate(timeout=200)[0].decode())
        sys.exit(max(abs(host.returncode) for host in hosts))
    finally:
        for host in hosts:
            host.kill()
"""


@pytest.mark.slow
def test_two_hosts_give_the_single_process_result():
    # Gloo picks its own interface, so the hosts get a network that has loopback alone.
    isolate = ["unshare", "--user", "--map-root-user", "--net", "--uts"]
    if not shutil.which("unshare") or subprocess.run([*isolate, "true"]).returncode:
        pytest.skip("this system gives no private network namespace")
    out = output_of(start_python(LOOPBACK, "if True:" + REPLICAS, prefix=isolate))
    assert out.count(expected(2)) == 2
