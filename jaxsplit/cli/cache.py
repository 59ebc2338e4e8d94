"""The folder in which the command keeps compiled programs."""

import os
import re
import warnings
from pathlib import Path

import jax
import platformdirs

from ..base.types import setting

MOST_BYTES = 500_000_000
"""A model's programs take a few megabytes. Past this, those that were used longest ago go."""
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def _folder() -> Path:
    return platformdirs.user_cache_path("jaxsplit", appauthor=False) / "programs"


def drop_damaged(warning: str) -> bool:
    """Whether JAX has warned of a damaged program in our folder. It never replaces one, so all of
    that name are deleted, and it stores the one that it compiles next."""
    found = _UNREADABLE.match(warning)
    if found is None or setting("jax_compilation_cache_dir") != str(_folder()):
        return False
    for file in _folder().glob(f"{found[1]}-*"):
        file.unlink(missing_ok=True)
    return True


def keep_programs() -> None:
    """Turn on JAX's cache on disk, unless the user has given it a folder of their own."""
    if setting("jax_compilation_cache_dir"):
        return
    folder = _folder()
    try:
        # What is in it is run, so nobody else may write there.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError("it cannot be written")
    except OSError as error:
        warnings.warn(f"Programs are not kept in {folder}: {error}.", stacklevel=1)
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
