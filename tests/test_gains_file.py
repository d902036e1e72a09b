"""Channel gains from a file, and how the harvest env replays them."""

import json
import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import savemat

import mec_gym
from mec_gym import agents
from mec_gym.evaluation.scoring import ScoringNote
from mec_gym.files import gains as reader
from mec_gym.scenarios import load_scenario, read_gains, scenario_to_json

ID = "MecHarvest-v0"
GAINS = np.random.default_rng(0).exponential(3e-6, (12, 3))
TABLE = pd.DataFrame(GAINS, columns=["h1", "h2", "h3"])


def matrix_of(scenario):
    return scenario.own["channel_gain"].gains


@pytest.fixture
def mat(tmp_path):
    def save(gains=GAINS, name="input_h", **options):
        savemat(tmp_path / "gains.mat", {name: gains, "other": 1}, **options)
        return tmp_path / "gains.mat"

    return save


def played(env, steps):
    frames = []
    for _ in range(steps):
        frames.append(env.unwrapped.frame.channel_gain)
        env.step(np.zeros(env.action_space.shape))
    return np.array(frames)


WRITERS = {
    "plain.csv": lambda path: np.savetxt(path, GAINS, delimiter=","),
    "spaces.txt": lambda path: np.savetxt(path, GAINS, header="from a simulator"),
    "header.CSV": lambda path: TABLE.to_csv(path, index=False),
    "index.csv": TABLE.to_csv,
    "numbered.csv": pd.DataFrame(GAINS).to_csv,
    "numbered_columns.csv": lambda path: pd.DataFrame(GAINS).to_csv(path, index=False),
    "times.tsv": lambda path: TABLE.set_axis(np.arange(12) / 50).to_csv(
        path, sep="\t", index_label="Time (s)"
    ),
    "german.csv": lambda path: TABLE.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "packed.csv.gz": TABLE.to_csv,
    "sheet.xlsx": TABLE.to_excel,
    "numbered.xlsx": pd.DataFrame(GAINS).to_excel,
    "packed.MAT": lambda path: savemat(path, {"input_h": GAINS}, False, do_compression=True),
    "old.mat": lambda path: savemat(path, {"input_h": GAINS}, format="4"),
}


@pytest.mark.filterwarnings("ignore:.*row 1 numbers the columns")
@pytest.mark.parametrize("name", WRITERS)
def test_each_ordinary_file_gives_the_same_gains(tmp_path, name):
    WRITERS[name](tmp_path / name)
    np.testing.assert_allclose(matrix_of(read_gains(tmp_path / name)), GAINS, rtol=1e-14)
    if not name.endswith((".txt", ".gz")):
        assert gym.make(ID, scenario=str(tmp_path / name)).action_space.n == 3


def test_remarks_and_a_header_out_of_order_get_a_warning(tmp_path):
    for table, note, columns in (
        (TABLE.assign(remarks="ok"), "'remarks'.*left out", [0, 1, 2]),
        (TABLE[["h2", "h1", "h3"]], "left to right", [1, 0, 2]),
    ):
        table.to_csv(tmp_path / "gains.csv", index=False)
        with pytest.warns(UserWarning, match=note):
            scenario = read_gains(tmp_path / "gains.csv")
        np.testing.assert_allclose(matrix_of(scenario), GAINS[:, columns], rtol=1e-14)


def test_episodes_play_the_rows_in_order_from_the_seeds_place(mat):
    env = gym.make(ID, scenario=read_gains(mat(name="h"), "h"), episode_length=5)
    for seed, first in ((0, 0), (None, 5), (None, 10), (7, 35), (2**100 + 1, 5)):
        env.reset(seed=seed)
        np.testing.assert_array_equal(played(env, 5), GAINS[(first + np.arange(5)) % 12])
    assert env.unwrapped.frame.weight.tolist() == [1, 1.5, 1]


def test_a_vector_env_replays_as_single_envs_do_across_blocks(mat):
    envs = gym.make_vec(ID, 2000, scenario=mat(), episode_length=7)
    envs.reset(seed=3)
    rows = (3 + np.arange(2000)) * 7 + np.arange(7)[:, None]
    np.testing.assert_array_equal(played(envs, 7), GAINS[rows % 12])


def test_an_env_without_a_seed_can_be_replayed(mat):
    env = gym.make(ID, scenario=mat(), episode_length=5)
    env.reset()
    first = played(env, 5)
    env.reset(seed=env.np_random_seed)
    np.testing.assert_array_equal(played(env, 5), first)


def test_only_a_file_that_is_too_short_gets_a_note(mat, cli):
    keywords = {"scenario": mat(), "episode_length": 4}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = mec_gym.evaluate("all_local", ID, episodes=3, **keywords)
    every_row = mec_gym.Frame(channel_gain=GAINS, weight=[1, 1.5, 1])
    expected = mec_gym.allocate_harvest(every_row, [0, 0, 0]).objective.mean()
    assert result.metrics["objective"].mean == pytest.approx(expected, rel=1e-12)
    note = "have 12 frames, but these episodes have 16, so frames repeat"
    with pytest.warns(ScoringNote, match=note):
        mec_gym.evaluate("all_local", ID, episodes=4, **keywords)
    with pytest.warns(ScoringNote, match=note):
        mec_gym.export("x.npz", ID, episodes=4, **keywords)
    flags = "--env", ID, "--scenario", mat(), "--episodes", 4, "--episode-length", 4
    for command in (["evaluate"], ["benchmark", "--charge-power", "1,2"]):
        assert " ".join(cli(*command, *flags).out.split()).count(note) == 1
    assert note in json.loads(cli("evaluate", *flags, "--json").out)["notes"][0]


def test_the_scenario_is_stored_whole(mat):
    scenario = read_gains(mat()).replace(weight=[3, 2, 1])
    for each in (scenario, read_gains(mat())):
        stored = json.loads(json.dumps(scenario_to_json(each)))
        envs = [gym.make(ID, scenario=x) for x in (each, stored)]
        envs.append(gym.make(envs[0].spec))
        seen = [env.reset(seed=1)[0].tolist() for env in envs]
        assert seen[0] == seen[1] == seen[2]
    stored["own"]["channel_gain"]["gains"] = [1e-6]
    with pytest.raises(ValueError, match="a row for each frame"):
        load_scenario(stored)


@pytest.mark.filterwarnings("ignore:The replayed gains")
def test_a_run_notices_that_its_file_has_changed(mat, tmp_path):
    def train():
        settings = agents.new_settings(ID, "droo", steps=100, scenario=tmp_path / "gains.mat")
        agents.train(settings, tmp_path / "run", resume=True, episodes=1, baselines=[])

    mat()
    train()
    mat(2 * GAINS)
    with pytest.raises(ValueError, match="Cannot resume"):
        train()


def with_cell(value):
    gains = GAINS.copy()
    gains[4, 1] = value
    return gains


@pytest.mark.parametrize("form", ["mat", "csv"])
@pytest.mark.parametrize(
    ("gains", "cause"),
    [
        (with_cell(-1e-6), r"(\(5, 2\)|row 5, column 2): the gain -1e-06 is negative"),
        (with_cell(np.nan), r"(\(5, 2\)|row 5, column 2): the gain is missing"),
        (with_cell(np.inf), "inf"),
        (10 * np.log10(GAINS), r"look like dB.*10 \*\* \(dB / 10\)"),
        (-10 * np.log10(GAINS), "above 1.*losses in dB"),
        (np.tile(GAINS, (3, 1)).T, "3 row.* 36 column.*probably transposed"),
        (np.tile(GAINS, (2500, 1)).T, "probably transposed"),
    ],
    ids=["negative", "nan", "inf", "dB", "loss", "transposed", "long"],
)
def test_bad_gains_get_an_error_that_names_the_cause(mat, tmp_path, cli, form, gains, cause):
    path = mat(gains) if form == "mat" else tmp_path / "gains.csv"
    if form == "csv":
        np.savetxt(path, gains, delimiter=",")
    with pytest.raises(ValueError, match=cause):
        read_gains(path)
    assert path.name in cli("evaluate", "--env", ID, "--scenario", path, code=1).err


def test_a_header_in_decibels_is_refused_whatever_the_numbers(tmp_path):
    TABLE.add_suffix(" (dB)").to_csv(tmp_path / "gains.csv", index=False)
    with pytest.raises(ValueError, match="the gains are in dB"):
        read_gains(tmp_path / "gains.csv")


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (GAINS * 1j, "complex"),
        (GAINS[None], r"shape \(1, 12, 3\)"),
        (np.zeros((0, 3)), "shape"),
        ("text", "char"),
        ({"a": 1}, "struct"),
        (sparse.csc_matrix(GAINS), "sparse"),
    ],
)
def test_a_variable_that_is_no_real_matrix_is_refused(mat, value, cause):
    with pytest.raises(ValueError, match=cause):
        read_gains(mat(value))


def test_a_mat_file_that_cannot_be_read_is_refused(mat):
    with pytest.raises(ValueError, match=r"no variable 'input_h'\. It has: h, other.*variable="):
        read_gains(mat(name="h"))
    whole = (path := mat()).read_bytes()
    for content, cause in (
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400), r"v7\.3.*'-v7'"),
        (whole[:300], "damaged"),
        (b"# Created by Octave\n1 2 3\n", "not a MATLAB file"),
        (b"", "not a MATLAB file"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            read_gains(path)
    with pytest.raises(FileNotFoundError, match="no such file"):
        gym.make(ID, scenario="missing.mat")


def test_settings_that_contradict_the_file_are_refused(mat, tmp_path):
    with pytest.raises(ValueError, match=r"num_users is 10, but .* 3 users"):
        gym.make(ID, scenario=mat(), num_users=10)
    with pytest.raises(ValueError, match="nearest would have no effect"):
        gym.make(ID, scenario=mat(), nearest=1)
    with pytest.raises(ValueError, match="channel_gain would replace the replayed gains"):
        gym.make(ID, scenario=mat(), channel_gain=1e-6)
    with pytest.raises(ValueError, match=r"num_users is 12\. Is it transposed"):
        read_gains(mat(), num_users=12)
    with pytest.raises(ValueError, match=ID):
        gym.make("MecRate-v0", scenario=mat())
    with pytest.raises(ValueError, match=r"variable is only for a \.mat file"):
        read_gains(tmp_path / "gains.csv", "h")
    assert read_gains(mat(np.full((2, 50), 1e-6)), num_users=50).num_users == 50
    assert read_gains(mat(GAINS.T)).num_users == 12  # few users, and fewer frames


def test_too_many_gains_are_refused(mat, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "MAX_GAINS", 35)
    WRITERS["plain.csv"](tmp_path / "gains.csv")
    for path, cause in ((mat(), "limit is 35"), (tmp_path / "gains.csv", "11 rows")):
        with pytest.raises(ValueError, match=cause):
            read_gains(path)
