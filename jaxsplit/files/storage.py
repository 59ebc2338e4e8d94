"""Saving and loading results. The header holds a tree of names, and the archive its arrays."""

import collections
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..base import checks
from ..base.formatting import Table
from ..base.records import CLASSES, LAYOUTS, Record
from ..base.types import FilePath
from . import archive, migrations
from .archive import FileError

_KIND = "result"


def encode(value: object, arrays: dict[str, np.ndarray]) -> object:
    """`value` as JSON, with its arrays added to `arrays`."""

    def each(pairs: Iterable[tuple[object, object]]) -> list[list[object]]:
        return [[encode(key, arrays), encode(item, arrays)] for key, item in pairs]

    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype != object:
        name = str(len(arrays))
        array = np.asarray(value)
        arrays[name] = array.astype(np.float32) if array.dtype.kind == "V" else array  # bfloat16
        return {"array": name}
    if isinstance(value, bool | int | float | str | None):
        return value
    if layout := LAYOUTS.get(type(value)):
        fields = ((name, getattr(value, attribute)) for attribute, name in layout.fields.items())
        return {"class": layout.name, "fields": each(fields)}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        fields = ((name, getattr(value, name)) for name in value._fields)
        return {"namedtuple": type(value).__name__, "fields": each(fields)}
    if isinstance(value, tuple | list):
        return {"tuple" if isinstance(value, tuple) else "list": [encode(x, arrays) for x in value]}
    if isinstance(value, dict):
        return {"dict": each(value.items())}
    if callable(value) or isinstance(value, Record) or jax.tree_util.all_leaves([value]):
        raise TypeError(
            f"`js.save` stores no code, so it cannot store the {type(value).__name__} in this "
            "result. Make the result without a `guide` or `kernel`, or store its numbers yourself."
        )
    children = jax.tree.leaves_with_path(value, is_leaf=lambda x: x is not value)
    return {"dict": each((jax.tree_util.keystr(path, simple=True), x) for path, x in children)}


def decode(node: object, arrays: dict[str, np.ndarray]) -> Any:
    """The inverse of `encode`."""
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]][()]
    for kind in (tuple, list):
        if kind.__name__ in node:
            return kind(decode(item, arrays) for item in node[kind.__name__])
    pairs = node["dict"] if "dict" in node else node["fields"]
    items = {decode(key, arrays): decode(item, arrays) for key, item in pairs}
    if "namedtuple" in node:
        return collections.namedtuple(node["namedtuple"], items, rename=True)(*items.values())
    if "class" not in node:
        return items
    record = CLASSES[node["class"]]
    items = migrations.fields_of_run(items) if node["class"] == "Run" else items
    attributes = {name: attribute for attribute, name in LAYOUTS[record].fields.items()}
    return record(**{attributes[name]: item for name, item in items.items()})


def save(path: FilePath, result: Table) -> None:
    """Write a result to one file, atomically and without pickle.

    A pytree class of your own among the samples comes back as a dict of its fields.

    Args:
        path: The file. One that exists is replaced.
        result: What `estimate`, `sweep`, `quantile`, `sensitivity`, `passage_time`, `long_run`,
            `design_points`, `count`, `lipschitz_bounds`, `reactive_paths` or `placement.pilot`
            returned.

    Examples:
        >>> import jax, jaxsplit as js, os, tempfile
        >>> result = js.estimate(jax.random.key(0), js.models.four_branch().problem)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     js.save(path := os.path.join(folder, "result.npz"), result)
        ...     bool(js.load(path).p == result.p)
        True
    """
    if not (isinstance(result, Table) and type(result) in LAYOUTS):
        raise TypeError(
            f"`js.save(path, result)` takes a result second, not a {type(result).__name__}."
        )
    if checks.is_traced(result):
        raise TypeError("`js.save` works on the host. Call it outside `jit`, `vmap` and `grad`.")
    arrays: dict[str, np.ndarray] = {}
    archive.write(archive.as_path("path", path), _KIND, {"value": encode(result, arrays)}, arrays)


def load(path: FilePath) -> Any:
    """Read what `save` wrote, in this release or an earlier one. It runs no code from the file.

    Args:
        path: A file that `save` wrote.

    Returns:
        The result, of the kind that was saved.

    Examples:
        >>> import jaxsplit as js, os, tempfile
        >>> certain = js.PassageTime(log_value=0.0, rel_error=0.0, _dof=1.0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     js.save(path := os.path.join(folder, "time.npz"), certain)
        ...     js.load(path).value
        1.0
    """
    path = Path(path).expanduser()
    header, arrays = archive.read(path, _KIND)
    try:
        return decode(header["value"], arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise FileError(f"{path} holds no result that this release knows ({error!r}).") from error
