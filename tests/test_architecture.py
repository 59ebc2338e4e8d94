"""Imports point one way."""

import ast

import pytest

from jaxsplit.splitting.method import Method

from .support import ROOT

LAYERS = [
    "__main__ __init__",
    "cli",
    "plot models",
    "placement lipschitz counting design times kriging sbml",
    "run",
    "files",
    "gradients",
    "results",
    "ensemble",
    "splitting",
    "kernels",
    "processes",
    "inputs host",
    "parallel",
    "backend",
    "base _version",
]
HEIGHT = {name: -row for row, names in enumerate(LAYERS) for name in names.split()}


def test_imports_point_down_and_take_no_private_name():
    for path in (ROOT / "jaxsplit").rglob("*.py"):
        parts = path.relative_to(ROOT / "jaxsplit").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = [*parts[: len(parts) - node.level], *(node.module or "").split(".")]
                for alias in node.names:
                    layer = next(filter(None, [*source, alias.name]))
                    assert layer == parts[0] or HEIGHT[layer] < HEIGHT[parts[0]], (path, layer)
                    assert not alias.name.startswith("_") or alias.name == "__version__", path


def test_only_the_backend_reaches_into_jax():
    files = (ROOT / "jaxsplit").rglob("*.py")
    assert {path.parent.name for path in files if "jax.extend" in path.read_text()} == {"backend"}


def test_a_method_with_no_step_cannot_be_built():
    class Unfinished(Method):
        def init(self, space, stream, log_p_stop):
            return None

    with pytest.raises(TypeError, match="step"):
        Unfinished(10)
