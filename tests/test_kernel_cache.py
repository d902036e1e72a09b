"""Compiling, caching, and doing without."""

import importlib
import json
import os
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mec_gym.model import compiled, kernel_cache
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


@pytest.mark.slow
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


SIBLING = """
from mec_gym.model.compiled import inner_kernel, subroutine
FACTOR, OFFSET, LATE = 2, 10, 100
@subroutine
def helper(x): return x * FACTOR
@inner_kernel
def callee(x): return helper(x) + 1
"""
CALLER = """
import sibling
from sibling import OFFSET, callee
from mec_gym.model.compiled import kernel
@kernel
def caller(x): return callee(x) + OFFSET + sibling.LATE
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("= 2,", "= 3,", 114),
        ("10, ", "20, ", 123),
        ("100", "200", 213),
        ("x * FACTOR", "x - FACTOR", 110),
        ("+ 1", "+ 2", 114),
        ("@subroutine", "UNUSED = 1\n@subroutine", 113),
    ],
)
def test_a_kernel_is_compiled_again_just_if_another_file_changes_what_it_does(
    old, new, expected, tmp_path, monkeypatch
):
    monkeypatch.setattr(kernel_cache, "DIRECTORY", str(tmp_path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "caller.py").write_text(CALLER)
    results = []
    for source in (SIBLING, SIBLING.replace(old, new)):
        (tmp_path / "sibling.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)
        caller = importlib.import_module("caller").caller
        results.append(caller(1))
        del sys.modules["caller"], sys.modules["sibling"]
    assert results == [113, expected]
    assert bool(caller.stats.cache_hits) == (expected == 113)


def doubling():
    @inner_kernel
    def double(x):
        return 2 * x

    return double


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda data: data[:60], lambda data: data[::-1]])
def test_a_damaged_cache_is_compiled_again_and_mended(suffix, damage, tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "DIRECTORY", str(tmp_path))
    doubling()(1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    for hits in (0, 1):
        double = doubling()
        assert double(4) == 8 and sum(double.stats.cache_hits.values()) == hits


def test_paths_in_the_cache_are_short_whatever_the_kernel_is_called(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "DIRECTORY", str(tmp_path))

    @inner_kernel
    def a_kernel_with_a_name_that_is_far_longer_than_any_of_ours(x):
        return x + 1

    @inner_kernel
    def a_kernel_with_a_name_that_starts_alike(x):
        return x + 2

    assert a_kernel_with_a_name_that_is_far_longer_than_any_of_ours(1) == 2
    assert a_kernel_with_a_name_that_starts_alike(1) == 3
    lengths = [len(str(file.relative_to(tmp_path))) for file in tmp_path.rglob("*.nb?")]
    assert len(lengths) == 4 and max(lengths) <= 40


FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, ({0}, {0}))
from mec_gym.model.compiled import kernel

@kernel
def double(x):
    return 2 * x

print(double(4))
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="Windows cannot limit the size of files")
@pytest.mark.parametrize("room", [0, 2000])  # bytes: for nothing, and for the index alone
def test_a_kernel_runs_where_its_cache_cannot_be_written(room, tmp_path):
    (tmp_path / "full.py").write_text(FULL_DISK.format(room))
    options = {"cwd": tmp_path, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}}
    assert subprocess.check_output([sys.executable, "-B", "full.py"], **options).strip() == b"8"
    assert not list(tmp_path.rglob("*.nbc"))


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


SOLVE = """
import contextlib, json, sys
from numba.core import event
from mec_gym.cli import main

with event.install_recorder("numba:compile") as compiles:
    for command in json.loads(sys.argv[1]):
        with contextlib.suppress(SystemExit):
            main(command)
assert not compiles.buffer, compiles.buffer[0][1].data
"""


@pytest.mark.slow
def test_a_cold_solve_compiles_nothing_and_prints_what_the_kernels_would(cli, monkeypatch):
    commands, rng = [], np.random.default_rng(0)
    for seed, num_users in enumerate([1, 2, 3, 5, 6, 8, 10, 12, 16, 20, 30, 40]):
        env = gym.make(["MecEnergyCell-v0", "MecEnergy-v0"][seed % 3 == 2], num_users=num_users)
        env.reset(seed=seed)
        fields = env.unwrapped.frame.as_dict()
        columns = {name: values.copy() for name, values in fields.items() if values.ndim}
        columns["uplink_rate"][0] *= seed % 4 > 0  # a dead link
        rows = np.column_stack(list(columns.values()))
        np.savetxt(f"{seed}.csv", rows, delimiter=",", header=",".join(columns), comments="")
        weight = [0.5, 0, 0.9, 1, 0.5][seed % 5]
        for asked in ("rate", "energy", "energy --deadline 8ms", f"delay --energy-weight {weight}"):
            flags = f"--objective {asked} --json"
            degradation = rng.uniform(0, 0.3) * (seed != 3)
            commands.append(f"solve {seed}.csv {flags} --degradation {degradation}".split())
    env = os.environ | {"NUMBA_CACHE_DIR": os.getcwd()}
    cold = subprocess.check_output([sys.executable, "-c", SOLVE, json.dumps(commands)], env=env)
    monkeypatch.setattr(compiled, "uncompiled_version", lambda *_: None)
    assert cold.decode() == "".join(cli(*command).out for command in commands)
    assert b'"feasible": false' in cold and b'"feasible": true' in cold
