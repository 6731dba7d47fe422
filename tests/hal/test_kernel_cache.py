"""The cache of compiled code is never stale, and never needed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
KERNEL = """
from hal.common.jit import kernel
from hal.solver.lanes import SLOTS

@kernel
def slots():
    return SLOTS
"""


@pytest.fixture
def slots():
    """Copy the package, add a kernel that reads another file's constant, and return its runner."""
    shutil.copytree(ROOT / "hal", "hal", ignore=shutil.ignore_patterns("__pycache__"))
    Path("hal/probe.py").write_text(KERNEL)

    def run(**variables):
        code = "from hal.probe import slots; print(slots(), len(slots.stats.cache_hits))"
        kept = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
        ran = subprocess.run(
            [sys.executable, "-B", "-c", code], env=kept | variables, capture_output=True, text=True
        )
        assert ran.returncode == 0, ran.stderr
        return *map(int, ran.stdout.split()), ran.stderr

    return run


def test_an_edit_to_any_imported_file_renews_the_cache(slots):
    assert [slots()[:2], slots()[:2]] == [(16, 0), (16, 1)]
    lanes, simd = Path("hal/solver/lanes.py"), Path("hal/common/simd.py")
    lanes.write_text(lanes.read_text().replace("SLOTS = 16", "SLOTS = 17"))
    assert slots()[:2] == (17, 0)
    simd.write_text(simd.read_text() + "# reached only through other imports\n")
    assert slots()[:2] == (17, 0)


@pytest.mark.parametrize(("ending", "content"), [("nbi", b""), ("nbc", b""), ("nbi", b"junk")])
def test_a_spoilt_cache_file_is_compiled_again(slots, ending, content):
    slots()
    (file,) = Path("hal/__pycache__").glob(f"probe*.{ending}")
    file.write_bytes(content)
    assert [slots()[:2], slots()[:2]] == [(16, 0), (16, 1)]


def test_with_nowhere_to_write_it_runs_and_says_how_to_give_it_a_cache(slots):
    # A file in a folder's place stops even the superuser.
    for folder in [Path("hal"), *filter(Path.is_dir, Path("hal").iterdir())]:
        (folder / "__pycache__").touch()
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], os.devnull)
    value, _, said = slots(**nowhere)
    assert value == 16 and said.count("Set NUMBA_CACHE_DIR") == 1
    assert slots(**nowhere, NUMBA_CACHE_DIR=os.path.abspath("kept"))[2] == ""
