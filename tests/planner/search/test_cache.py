"""The cache of compiled kernels, on a copy of the package that the tests edit."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ebitflow

pytestmark = pytest.mark.slow

CALLER = """
from ebitflow.planner.search.kernels.arrays import compiled, twirled
from ebitflow.planner.search.neighbour import SCALE

@compiled
def scaled(fidelity):
    return SCALE * twirled(fidelity, 0.5)
"""
RUN = """
from ebitflow.planner.search.caller import scaled
print([scaled(0.75), len(scaled.stats.cache_misses)])
"""
COMPILED, LOADED = 1, 0


@pytest.fixture
def package(tmp_path):
    source, without = Path(ebitflow.__file__).parent, shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(source, tmp_path / "ebitflow", ignore=without)
    (package / "planner/search/caller.py").write_text(CALLER)
    (package / "planner/search/neighbour.py").write_text("SCALE = 1\n")
    return package


def run(package, **variables):
    """Return the kernel's result, and whether it was compiled."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")}
    environment |= {"XDG_CACHE_HOME": package.parent / "user"} | variables
    command = [sys.executable, "-B", "-c", RUN]
    return json.loads(subprocess.check_output(command, cwd=package.parent, env=environment))


def edit(file, old, new):
    text = file.read_text()
    assert old in text
    file.write_text(text.replace(old, new))


def entries(folder):
    return len(list(folder.rglob("*.nb[ic]")))


def test_a_kernel_is_compiled_again_when_a_source_changes_and_only_then(package):
    assert run(package) == [0.5, COMPILED]
    first_entries = entries(package)
    for source in package.rglob("*.py"):
        os.utime(source, (1e9, 1e9))
    assert run(package) == [0.5, LOADED]

    edit(package / "physics/states.py", "(1 - clean) / 4", "(1 - clean) / 2")
    assert run(package) == [0.625, COMPILED]
    edit(package / "planner/search/kernels/arrays.py", "return depol", "\n    return 2 * depol")
    edit(package / "planner/search/kernels/arrays.py", "\nGENERATE,", "\n\nGENERATE,")
    assert run(package) == [1.25, COMPILED]
    edit(package / "planner/search/neighbour.py", "1", "4")
    assert run(package) == [5.0, COMPILED]
    assert entries(package) == first_entries > 0


def test_a_read_only_install_caches_elsewhere_or_not_at_all(package, tmp_path):
    # Permissions do not stop root, but a file in a folder's place does.
    for source in package.rglob("__init__.py"):
        source.with_name("__pycache__").touch()
    (blocked := tmp_path / "blocked").touch()
    assert run(package, XDG_CACHE_HOME=blocked) == [0.5, COMPILED]
    assert not entries(tmp_path)
    assert run(package, NUMBA_CACHE_DIR=tmp_path / "chosen") == [0.5, COMPILED]
    assert entries(tmp_path) == entries(tmp_path / "chosen") > 0
    assert run(package) == [0.5, COMPILED]
    assert entries(tmp_path / "user") == entries(tmp_path / "chosen")
