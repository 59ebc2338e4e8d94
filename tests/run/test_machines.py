"""Other hardware, other people's devices, forks, folders that cannot be written, and waiting."""

import errno
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from benchmarks.launches import every_method
from jaxsplit.backend.jaxprs import inner_jaxprs
from jaxsplit.files import archive
from jaxsplit.run import devices, driver, progress

from ..support import KEY, NORMAL, assert_same, identity, python, tail

pytestmark = pytest.mark.usefixtures("unoptimised")
slow = pytest.mark.slow


def lorenz():
    def drift(t, x):
        return jnp.stack(
            [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]
        )

    process = js.Diffusion(drift, 1.0, 0.005)
    return js.FirstPassage(process, np.array([1.0, 1.0, 25.0]), lambda x: x[2], 51.0, horizon=20.0)


@slow
def test_paths_that_another_machine_rounded_are_run_again(tmp_path, monkeypatch):
    def run(**options):
        return js.estimate(KEY, lorenz(), js.AMS(60), replicas=2, **options)

    def stop_in_the_second(self, batch):
        take_up(self, batch)
        if batch.first == 1 and batch.states.history.stages[0] >= 2:
            raise KeyboardInterrupt

    unbroken = run()
    take_up = driver.Driver._take_up
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(devices.Devices, "threads", 1)
        patch.setattr(driver, "_MOST_STEPS", 1)
        patch.setattr(driver.Driver, "_take_up", stop_in_the_second)
        run(checkpoint=(path := tmp_path / "run"))

    # A difference in the last bit of each path's start grows as another machine's rounding would.
    header, arrays = archive.read(path, "checkpoint")
    (name,) = [x for x in arrays if x.startswith("stage/1") and x.endswith("birth.state")]
    arrays[name] = np.nextafter(arrays[name], np.inf)
    archive.write(path, "checkpoint", header, arrays)
    with pytest.warns(UserWarning, match="Replica 2 .* rounds otherwise"):
        assert_same(run(checkpoint=path), unbroken)


@slow
def test_a_chosen_device_or_mesh_is_kept_to():
    code = """
        import jax, jaxsplit as js
        from jaxsplit.run import devices
        init, used = devices.Devices.init, set()
        def watched(*args):
            states = init(*args)
            used.update(states.iteration.devices())
            return states
        devices.Devices.init = watched
        def run(score=lambda x: x, **options):
            problem = js.Exceedance(score, js.inputs.Normal(), 1.0)
            return js.estimate(jax.random.key(0), problem, js.MonteCarlo(200), **options).p
        with jax.default_device(jax.devices()[2]):
            alone = run(replicas=2)
            run(rel_error=0.1)
        assert used == {jax.devices()[2]}, used
        with jax.set_mesh(jax.make_mesh((3,), ("rows",))):
            assert run(replicas=2) == alone == run(js.blackbox(float), replicas=2)
    """
    python(code, JAX_NUM_CPU_DEVICES="3")


@slow
def test_a_forked_child_is_told_to_spawn():
    code = """
        import os, signal, jax, jaxsplit as js
        call = jax.random.key(0), js.Exceedance(abs, js.inputs.Normal(), 1.0), js.MonteCarlo(200)
        js.estimate(*call)
        if os.fork():
            os.wait()
        else:
            signal.alarm(30)
            try:
                js.estimate(*call)
            except RuntimeError as error:
                print(error, flush=True)
            os._exit(0)
    """
    assert "spawn" in python(code)


def test_a_black_box_with_no_cpu_names_the_setting(monkeypatch):
    def without_cpu(backend=None):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", without_cpu)
    with pytest.raises(RuntimeError, match="JAX_PLATFORMS=cuda,cpu"):
        js.estimate(KEY, js.Exceedance(js.blackbox(lambda x: x), NORMAL, 1.0), js.MonteCarlo(10))


def products(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            yield equation
        for inner in inner_jaxprs(equation):
            yield from products(inner)


@slow
@pytest.mark.parametrize("case", ["learned guide", "inputs, ImportanceSampling"])
def test_no_matrix_product_is_left_to_a_gpus_default(case):
    run = jax.make_jaxpr(lambda key: js.estimate(key, *every_method()[case]).log_p)(KEY)
    precisions = {equation.params["precision"] for equation in products(run.jaxpr)}
    assert precisions == {(jax.lax.Precision.HIGHEST,) * 2}


def test_a_single_draw():
    assert js.estimate(KEY, tail(-9.0), js.MonteCarlo(1)).p == 1


def test_a_finished_checkpoint_needs_no_writing(tmp_path, monkeypatch):
    def read_only(path, *_):
        raise archive.write_failure(path, OSError(errno.EROFS, "Read-only file system"))

    call = KEY, tail(1.0), js.MonteCarlo(200)
    first = js.estimate(*call, checkpoint=tmp_path / "run")
    monkeypatch.setattr(archive, "write", read_only)
    assert_same(js.estimate(*call, checkpoint=tmp_path / "run"), first)
    with pytest.raises(OSError, match="Read-only"):
        js.estimate(*call, checkpoint=tmp_path / "run", replicas=2)


@pytest.mark.parametrize("field", ["call", "code", "witness"])
def test_a_header_that_lacks_a_field_is_damaged(field, tmp_path):
    call = KEY, js.Exceedance(js.blackbox(identity), NORMAL, 1.0), js.MonteCarlo(200)
    js.estimate(*call, checkpoint=(path := tmp_path / "run"))
    header, arrays = archive.read(path, "checkpoint")
    archive.write(path, "checkpoint", {k: v for k, v in header.items() if k != field}, arrays)
    with pytest.raises(js.FileError, match=f"damaged.*no `{field}`"):
        js.estimate(*call, checkpoint=path)


def test_the_bar_moves_during_a_long_first_stage(monkeypatch, capsys):
    def slowly(*args):
        if not shown:
            time.sleep(0.5)
            shown.append(capsys.readouterr().err)
        return advance(*args)

    shown = []
    advance = devices.Devices.advance
    monkeypatch.setattr(devices.Devices, "advance", slowly)
    monkeypatch.setattr(progress, "_TICK", 0.01, raising=False)
    js.estimate(KEY, tail(1.0), js.MonteCarlo(200), progress=True)
    assert shown[0].count("first stage") > 1


@slow
@pytest.mark.parametrize(
    "call",
    [
        "js.placement.learn_guide(key, problem)",
        "js.estimate(key, problem, js.WeightedEnsemble(100), replicas=2)",
    ],
)
def test_ctrl_c_is_heard_while_the_compiler_is_at_work(call):
    """The compiler is held until the interruption has been heard, so no time is measured."""
    code = f"""
        import os, signal, threading, jax, jaxsplit as js
        def held(lowered, *args, **options):
            if "round" in lowered.as_text()[:99] or "advance" in lowered.as_text()[:99]:
                assert threading.current_thread() is not threading.main_thread()
                threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
                threading.Event().wait()
            return compile(lowered, *args, **options)
        compile, jax.stages.Lowered.compile = jax.stages.Lowered.compile, held
        signal.signal(signal.SIGINT, signal.default_int_handler)
        key, problem = jax.random.key(0), js.models.queue_overflow(8).problem
        try:
            {call}
        except KeyboardInterrupt:
            print("heard", flush=True)
            os._exit(0)
    """
    assert "heard" in python(code)
