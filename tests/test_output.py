"""What is printed, drawn and stored can be used as it is."""

import csv
import io
import json
import locale
import os
import sys
from decimal import Decimal
from pathlib import Path

import gymnasium as gym
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import rcParams

import mec_gym
from mec_gym import agents
from mec_gym.files.numbers import parse_quantity
from mec_gym.scenarios import load_scenario

SHORT = {"episodes": 2, "episode_length": 3}
FLAGS = ("--episodes", 2, "--episode-length", 3)
LEARN = ("--agent", "reinforce", "--seed", 0, "--steps", 2000, *FLAGS)


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii", "gbk"])
def test_results_print_in_any_code_page(monkeypatch, encoding):
    plain = mec_gym.benchmark({"a": ["all", "random"]}, num_users=[2, 3], **SHORT)
    monkeypatch.setattr(locale, "getpreferredencoding", lambda _: encoding)  # that of `open`
    for text in map(str, (plain, plain[0], plain[0].results[0])):
        assert text.replace("\u00b5", "").isascii() and text.encode(encoding)
    named = mec_gym.compare({"\u03b1 \U0001f600": "all"}, **SHORT)
    assert "\u03b1 \U0001f600" in str(named)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    print(named, named.results[0], flush=True)
    assert sys.stdout.buffer.getvalue().count(rb"\U0001f600") == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", [None, "cdf"])
def test_a_figure_that_the_user_saves_has_no_type_3_font(tmp_path, name):
    figure = mec_gym.compare(["all"], **SHORT).plot(name)
    figure.savefig(tmp_path / "a.pdf")
    figure.savefig(tmp_path / "a.ps")
    pdf, ps = (tmp_path / "a.pdf").read_bytes(), (tmp_path / "a.ps").read_bytes()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf
    # Not "/FontType 3", which Matplotlib 3.9 also writes as a fallback inside a Type 42 font.
    assert b"/FontType 42" in ps and b"to Type 3" not in ps
    assert rcParams["pdf.fonttype"] == 3


@given(
    st.decimals(0, 10**5, places=4),
    st.sampled_from(
        [
            ("ms", "time", "0.001"),
            ("us", "time", "0.000001"),
            ("%", "ratio", "0.01"),
            ("Mbps", "rate", "1000000"),
            ("kB", "size", "8000"),
            ("GHz", "frequency", "1000000000"),
            ("mW", "power", "0.001"),
        ]
    ),
)
def test_a_number_with_a_unit_is_the_one_that_si_units_give(number, spelling):
    unit, dimension, factor = spelling
    assert parse_quantity(f"{number}{unit}", dimension) == float(number * Decimal(factor))


def test_the_digits_that_were_written_stay():
    assert parse_quantity("1.23456789012345 ms", "time") == pytest.approx(
        1.23456789012345e-3, rel=1e-15, abs=0
    )


def test_18_ms_is_found_by_0_018_in_flags_files_and_tables(cli):
    rows = cli("benchmark", "all", "--deadline", "18ms,9ms", *FLAGS, "--csv", "-").out
    assert [row["deadline"] for row in csv.DictReader(rows.splitlines())] == ["0.018", "0.009"]
    Path("a.toml").write_text("deadline = {distribution='uniform', low=9, high='18', unit='ms'}")
    assert load_scenario("a.toml").deadline.sizes == (0.009, 0.018)
    header = "uplink_rate,downlink_rate,service_rate,output_ratio,deadline (ms)"
    Path("a.csv").write_text(f"{header}\n1e7,1e7,1e7,1,18")
    assert json.loads(cli("solve", "a.csv", "--json").out)["deadline"] == 0.018


@pytest.fixture
def as_released(monkeypatch):
    """Within it, a unit leaves its rounding error, and 18ms is 0.018000000000000002."""

    def run(work):
        with monkeypatch.context() as patch:
            for module in ("files.numbers", "agents.runs.stored_settings"):
                patch.setattr(f"mec_gym.{module}.rounded", float)
            patch.setattr("mec_gym.agents.sweep.planning.MAX_NAME_LENGTH", 1000)  # it had no limit
            return work()

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags", [("--deadline", "18ms"), ("--scenario", "a.toml"), ("--range", "deadline=9ms:18ms")]
)
def test_a_run_that_stored_the_rounding_error_resumes(cli, as_released, flags):
    def stop():
        raise KeyboardInterrupt

    Path("a.toml").write_text("deadline = '18 ms'")
    as_released(lambda: cli("train", *LEARN, *flags, "--out", "whole"))
    assert "0.018000000000000002" in Path("whole/settings.json").read_text()
    with pytest.raises(KeyboardInterrupt):
        agents.train(agents.load("whole").settings, "runs/stopped", on_update=stop)
    assert "runs/stopped" in cli("train", *LEARN, *flags, "--resume").out.replace("\\", "/")
    whole, resumed = (Path(run, "weights.safetensors") for run in ("whole", "runs/stopped"))
    assert whole.read_bytes() == resumed.read_bytes() or "--scenario" in flags


@pytest.mark.slow
def test_a_run_goes_on_with_the_very_number_that_it_stored(tmp_path):
    for deadline in (18 * 0.001, 0.018):
        settings = agents.new_settings(agent="reinforce", steps=1, deadline=deadline)
        results = agents.train(settings, tmp_path, resume=True, episodes=1, baselines=[])
        assert results.config["deadline"] == 18 * 0.001


@pytest.mark.slow
def test_a_sweep_that_stored_it_is_not_trained_again_and_pools_with_new_seeds(cli, as_released):
    sweep = "sweep", *LEARN, "--deadline", "18ms,20ms", "--degradation", "35%", "--jobs", 1
    as_released(lambda: cli(*sweep))
    assert list(Path("sweep").glob("*d0.35000000000000003*0.018000000000000002*"))
    cells = json.loads(cli(*sweep, "--seed", 1, "--json").out)["cells"]
    assert [cell["status"] for cell in cells] == ["skipped", "done"] * 2
    (comparison,) = mec_gym.benchmark(["sweep", "all"], deadline=0.018, episodes=2)
    assert len(comparison.seed_groups["reinforce"]) == 2
    assert comparison.env_keywords["degradation"] == 0.35


def test_the_network_takes_a_nearest_beyond_the_cells_radius(cli):
    Path("a.toml").write_text("base = 'network'\n[radio]\nnearest = 350")
    envs = [gym.make("MecNetwork-v0", **x) for x in ({"nearest": 350}, {"scenario": "a.toml"}, {})]
    by_keyword, by_file, usual = (env.reset(seed=0)[0].tolist() for env in envs)
    assert by_keyword == by_file != usual
    assert (
        gym.make("MecNetwork-v0", scenario="a.toml", nearest=20).reset(seed=0)[0].tolist() == usual
    )
    flags = "hysteresis", "--env", "MecNetwork-v0", "--set", "nearest=350", *FLAGS
    stored = json.loads(cli("evaluate", *flags, "--json").out)["scenario"]
    assert load_scenario(stored).radio.nearest == 350
    assert "farthest" in cli("evaluate", "--set", "nearest=350", code=1).err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems take only Unicode names")
@pytest.mark.parametrize(
    "command",
    [
        "benchmark all --out o --csv a.csv",
        "benchmark all --out o --num-users 2,3",
        "export --out a.csv",
        "export --out a.mat",
        "train --agent reinforce --steps 1",
        "sweep --agent reinforce --steps 1 --seeds 0 --jobs 1 --csv a.csv",
    ],
)
def test_a_scenario_file_may_have_a_name_that_is_not_utf_8(cli, command):
    Path(name := os.fsdecode(b"caf\xe9.toml")).write_text("base = 'cell'")
    cli(*command.split(), "--scenario", name, *FLAGS)
    for file in (*Path().rglob("*.csv"), *Path().rglob("*.json"), *Path().rglob("*.md")):
        assert file.read_text(encoding="utf-8")
    for run in Path().glob("runs/*"):
        assert "offload_all" in cli("evaluate", run, "all", *FLAGS).out
