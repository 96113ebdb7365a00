"""numba's cache, keyed on all the sources that a kernel is made from.

numba looks only at a kernel's own file, though it compiles in the functions and constants of
others. So each state of the sources gets a folder of its own, which replaces the one before.
"""

import hashlib
import shutil
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching

from ebitflow import physics

_SHARED_SOURCES = (Path(physics.__file__).parent, Path(__file__).parent)
"""A kernel may use what is in these folders, and in its own."""
_PREFIX = "kernels-"


@cache
def _folder_name(own_sources: Path) -> str:
    digest = hashlib.sha256()
    for folder in dict.fromkeys((*_SHARED_SOURCES, own_sources)):
        # This leaves out an editor's lock files, which are dangling links.
        for source in sorted(folder.rglob("[!.]*.py")):
            digest.update(source.name.encode() + hashlib.sha256(source.read_bytes()).digest())
    return _PREFIX + digest.hexdigest()[:16]


@cache
def _remove_others(current: Path) -> None:
    for folder in current.parent.glob(f"{_PREFIX}*"):
        if folder != current:
            shutil.rmtree(folder, ignore_errors=True)


def _keyed_on_sources(locator: Any) -> Any:
    class Keyed(locator):  # type: ignore[misc]
        def __init__(self, function: Callable[..., Any], file: str) -> None:
            super().__init__(function, file)
            self._folder = _folder_name(Path(file).parent)

        def get_cache_path(self) -> str:
            return str(Path(super().get_cache_path(), self._folder))

    return Keyed


class _Storage(caching.CompileResultCacheImpl):
    _locator_classes = [  # noqa: RUF012
        _keyed_on_sources(caching.UserProvidedCacheLocator),
        _keyed_on_sources(caching.InTreeCacheLocator),
        _keyed_on_sources(caching.UserWideCacheLocator),
    ]


class _Cache(caching.FunctionCache):
    _impl_class = _Storage


def enable_cache(kernel: Any, function: Callable[..., Any]) -> None:
    """Do what `cache=True` does, for the `kernel` that numba made of `function`."""
    try:
        kernel._cache = _Cache(function)  # type: ignore[no-untyped-call]
    except RuntimeError:
        # There is nowhere to write a cache, so each process compiles for itself.
        return
    _remove_others(Path(kernel._cache.cache_path))
