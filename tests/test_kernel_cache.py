"""Compiling, caching, and doing without."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mec_gym.model import kernel_cache
from mec_gym.model.compiled import inner_kernel, power
from mec_gym.model.uncompiled import without_compiling

# Each writer waits for the other between reading the index and writing it, as in the race.
RACE = """
import os, sys, time
import numpy as np
from numba.core.caching import IndexDataCacheFile
from mec_gym.model.compiled import kernel

@kernel
def first(values):
    return values[0]

save_index = IndexDataCacheFile._save_index

def save_index_with_the_other(self, overloads):
    open(sys.argv[1] + ".ready", "w").close()
    while not (os.path.exists("int64.ready") and os.path.exists("float64.ready")):
        time.sleep(0.01)
    save_index(self, overloads)

IndexDataCacheFile._save_index = save_index_with_the_other
print([first(np.array([2.5]).astype(dtype)) for dtype in sys.argv[1:]])
print(sum(first.stats.cache_hits.values()))
"""


def test_two_cold_processes_can_cache_two_signatures_of_one_kernel(tmp_path):
    (tmp_path / "race.py").write_text(RACE)
    options = {"cwd": tmp_path, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}}
    command = [sys.executable, "race.py"]
    writers = [subprocess.Popen([*command, dtype], **options) for dtype in ("int64", "float64")]
    try:
        assert [writer.wait(300) for writer in writers] == [0, 0]
    finally:
        for writer in writers:
            writer.kill()
    lines = subprocess.check_output([*command, "int64", "float64"], text=True, **options)
    assert lines.splitlines() == ["[2, 2.5]", "2"]  # right, and both from the cache


@inner_kernel
def compiled_power(base, exponent):
    return power(base, exponent)


@given(st.floats(1, 1e3), st.integers(0, 300))
def test_power_rounds_alike_in_python_and_in_a_kernel(base, exponent):
    assert power(base, exponent) == compiled_power(base, exponent)


@pytest.mark.parametrize(("seconds", "compiles"), [(60, False), (0, True)])
def test_a_job_compiles_only_if_python_is_too_slow(seconds, compiles, tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "DIRECTORY", str(tmp_path))

    @inner_kernel
    def ratio(values):
        return values[0] / values[1]

    assert without_compiling(lambda: ratio(np.array([1.0, 0.0])), seconds) == np.inf
    assert bool(ratio.signatures) == compiles
