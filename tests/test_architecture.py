"""Imports point one way, and what a release exported stays."""

import ast
import json

import pytest

from jaxsplit.loop.method import Method

from .interface import describe
from .support import ROOT

LAYERS = [
    "__main__ __init__",
    "cli",
    "plot models",
    "placement lipschitz counting design times kriging networks",
    "run",
    "files",
    "gradients",
    "results",
    "methods",
    "loop learning",
    "particles",
    "kernels",
    "problems",
    "processes",
    "inputs host",
    "engine",
    "core _version",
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


@pytest.mark.quick
def test_the_first_releases_names_and_signatures_stay():
    released = json.loads((ROOT / "tests" / "formats" / "interface-0.1.json").read_text())
    current = describe()
    assert set(released) <= set(current)
    for name, old in released.items():
        if old is not None:
            new = current[name]
            positional = [p for p in old if p[1] != "KEYWORD_ONLY"]
            assert new[: len(positional)] == positional, name
            assert all(p in new for p in old), name
            assert all(default is not None for *_, default in (p for p in new if p not in old)), (
                name
            )


def test_a_method_with_no_step_cannot_be_built():
    class Unfinished(Method):
        def init(self, space, stream, log_p_stop):
            return None

    with pytest.raises(TypeError, match="step"):
        Unfinished(10)
