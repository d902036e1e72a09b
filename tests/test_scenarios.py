import gymnasium as gym
import numpy as np
import pytest
from reference import frames_of
from scipy import stats

from mec_gym import Frame
from mec_gym.files.text import FileContentWarning
from mec_gym.scenarios import CELL, PAPER, Choice, Exponential, LogUniform, Normal, Uniform


def rollout(steps, num_envs=1, field="uplink_rate", env_id="MecRate-v0", **keywords):
    """Shape (steps, envs, users)."""
    env = gym.make_vec(env_id, num_envs, episode_length=steps, **keywords)
    env.reset(seed=0)
    values = []
    for _ in range(steps):
        values.append(getattr(env.frame, field))
        env.step(env.action_space.sample())
    return np.array(values)


@pytest.mark.parametrize(
    ("distribution", "law"),
    [
        (Uniform(1, 3), stats.uniform(1, 2)),
        (LogUniform(1, 100), stats.loguniform(1, 100)),
        (Normal(1, 2), stats.truncnorm(-0.5, np.inf, 1, 2)),
        (Exponential(5), stats.expon(scale=5)),
    ],
)
def test_distributions_have_their_law_and_no_correlation(distribution, law):
    values = rollout(30, 100, "weight", scenario=PAPER.replace(weight=distribution))
    assert stats.kstest(values.ravel(), law.cdf).pvalue > 1e-3
    other_field = rollout(30, 100)
    for neighbours in (other_field, *(np.roll(values, 1, axis) for axis in range(3))):
        assert abs(np.corrcoef(values.ravel(), neighbours.ravel())[0, 1]) < 0.025


def test_redraw_and_distributions_of_shared_fields():
    scenario = PAPER.replace(weight=Choice([1, 5], redraw="episode"), deadline=Uniform(0.01, 0.02))
    weights = rollout(3, 20, "weight", scenario=scenario)
    assert (weights == weights[0]).all() and set(weights.ravel()) == {1, 5}
    deadlines = rollout(3, 20, "deadline", scenario=scenario)
    assert deadlines.shape == (3, 20) and len(set(deadlines.ravel())) == 60
    assert (rollout(2, 2, "deadline", scenario=scenario, deadline=1) == 1).all()


@pytest.mark.parametrize(("field", "dbm"), [("uplink_rate", 20), ("downlink_rate", 30)])
def test_cell_radio_against_a_plain_complex_simulation(field, dbm):
    rng, shape = np.random.default_rng(0), (4000, 10)
    kilometres = np.sqrt(rng.uniform(20**2, 300**2, shape)) / 1000
    snr = 10 ** ((dbm - 128.1 - 37.6 * np.log10(kilometres) + 174 - 10 * np.log10(20e6) - 7) / 10)
    noise = (rng.normal(size=(31, *shape)) + 1j * rng.normal(size=(31, *shape))) / np.sqrt(2)
    fading = [noise[0]]
    for innovation in noise[1:]:
        fading.append(0.9 * fading[-1] + np.sqrt(0.19) * innovation)
    expected = np.maximum(20e6 * np.log2(1 + snr * np.abs(fading) ** 2), 1e5)
    ours = rollout(31, 4000, field, scenario="cell")
    assert ours.min() >= 1e5
    for statistic in (
        lambda r: r[0],
        lambda r: r[30],
        lambda r: r[1] - r[0],
        lambda r: r[9] - r[4],
    ):
        samples = (statistic(rates).ravel().round(-3) for rates in (ours, expected))
        assert stats.ks_2samp(*samples).pvalue > 1e-3


def test_released_ids_keep_their_frames():
    """A change here needs new versions of the ids."""
    paper, cell = frames_of("MecEnergy-v0", 1)[0], frames_of("MecEnergyCell-v0", 1)[0]
    first = [getattr(frame, name)[0] for frame in (paper, cell) for name in PINNED_FIELDS]
    assert first == pytest.approx(PINNED, rel=1e-5)


PINNED_FIELDS = ("uplink_rate", "downlink_rate", "output_ratio", "service_rate", "cpu_frequency")
PINNED = [
    132012400.0,
    185954900.0,
    0.066368,
    16489740.0,
    487345400.0,
    37517660.0,
    124021200.0,
    0.1392892,
    22281460.0,
    1462036000.0,
]


class Counting:
    def reset(self, rng, num_users):
        self.rate = rng.uniform(1e6, 2e6, num_users).round()

    def sample(self, rng, num_users):
        self.rate = self.rate + 1
        return Frame(uplink_rate=self.rate, downlink_rate=1e8, output_ratio=0, service_rate=1e7)


def test_a_users_own_object_has_a_state_per_env():
    rates = rollout(5, 3, scenario=Counting(), num_users=2)
    assert (np.diff(rates, axis=0) == 1).all() and len(set(rates[0].ravel())) == 6
    assert np.array_equal(rollout(5, 1, scenario=Counting(), num_users=2), rates[:, :1])
    assert (rollout(2, 1, "degradation", scenario=Counting(), degradation=0.7) == 0.7).all()
    with pytest.raises(ValueError, match="task_bits"):
        gym.make("MecEnergy-v0", scenario=Counting()).reset()


TOML = """# Caf\u00e9
base = "Cell"
Weight = [1, 2, 3]
deadline = "40 ms"
service_rate = { distribution = "log-uniform", low = 5, high = "0.05 Gbps", unit = "Mbit/s" }
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_scenario_file_equals_the_same_in_python(tmp_path, encoding, newline):
    path = tmp_path / "my.toml"
    path.write_bytes(TOML.replace("\n", newline).encode(encoding))
    same = CELL.replace(weight=[1, 2, 3], deadline=0.04, service_rate=LogUniform(5e6, 5e7))
    for env_id in ("MecRate-v0", "MecEnergy-v0", "MecQueue-v0"):
        assert frames_of(env_id, 2, scenario=path) == frames_of(env_id, 2, scenario=same)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("\nwieght = 1", "line 2.*Did you mean 'weight'"),
        ("base = 'cel'", "Did you mean 'cell'"),
        ("weight = -1", "line 1, weight.*negative"),
        ("weight = true", "weight.*number"),
        ("weight = nan", "weight.*finite"),
        ("weight = [[1]]", "one number per user"),
        ("weight = 1\nWEIGHT = 2", "twice"),
        ("num_users = 3\nweight = [1, 2]", "weight lists 2 users"),
        ("degradation = [1, 2]", "never per user"),
        ("weight = { distribution = 'unifrom' }", "Did you mean 'uniform'"),
        ("weight = { distribution = 'uniform', low = 1 }", "needs high"),
        ("weight = { distribution = 'uniform', low = 1, hihg = 2 }", "Did you mean 'high'"),
        ("weight = { distribution = 'uniform', low = 2, high = 1 }", "above high"),
        ("weight = { distribution = 'log-uniform', low = 0, high = 1 }", "above 0"),
        ("deadline = { distribution = 'choice', values = [0, 1] }", "above 0"),
        ("uplink_rate = '5 MHz'", "unknown unit"),
        ("format_version = 2\nfuture = 1", "newer format"),
        ("[trace]\nfile = 'a.csv'", "Did you mean 'files'"),
        ("weight = ", "not valid TOML"),
    ],
)
def test_mistakes_in_a_scenario_file_are_named(tmp_path, text, message):
    (tmp_path / "my.toml").write_text(text)
    with pytest.raises(ValueError, match=f"my.toml.*{message}"):
        gym.make("MecRate-v0", scenario=tmp_path / "my.toml")


def trace_scenario(folder, *tables, options='unit = "kbit/s"'):
    names = [f"drive{index}.csv" for index in range(len(tables))]
    for name, table in zip(names, tables, strict=True):
        (folder / name).write_text(table)
    path = folder / "trace.toml"
    path.write_text(f"[trace]\nfiles = {names}\nuplink = 'UL'\ndownlink = 'DL'\n{options}")
    return path


def test_traces_replay_from_an_offset_hold_rows_and_wrap(tmp_path):
    tables = [
        "UL,DL\n" + "".join(f"{first + row},{2 * (first + row)}\n" for row in range(5))
        for first in (0, 10)
    ]
    path = trace_scenario(tmp_path, *tables, options="unit = 'kbit/s'\nframes_per_row = 3")
    up, down = (
        rollout(40, 30, name, scenario=path) / 1e3 for name in ("uplink_rate", "downlink_rate")
    )
    files, offsets = divmod(up[0], 10)
    assert np.array_equal(up, 10 * files + (offsets + np.arange(40)[:, None, None] // 3) % 5)
    assert np.array_equal(down, 2 * up) and set(up[0].ravel()) == {*range(5), *range(10, 15)}
    single = gym.make("MecRate-v0", scenario=str(path))
    single.reset(seed=7)
    assert np.array_equal(single.frame.uplink_rate / 1e3, up[0, 7])


def test_missing_values_hold_the_last_one_and_are_counted(tmp_path):
    path = trace_scenario(tmp_path, "t,UL,DL\n0,-,1\n1,7,2\n2,,3\n3,0,4\n4,NaN,5\n")
    with pytest.warns(FileContentWarning, match="'UL': 3 missing value.*row 2"):
        frames = frames_of("MecRate-v0", 50, scenario=path)
    pairs = set(
        zip(frames.downlink_rate.ravel() / 1e3, frames.uplink_rate.ravel() / 1e3, strict=True)
    )
    assert pairs == {(1, 7), (2, 7), (3, 7), (4, 0), (5, 0)}


def test_a_unit_in_the_scenario_must_agree_with_the_header(tmp_path):
    with pytest.raises(ValueError, match="header says Mbps, but unit is kbit/s"):
        frames_of("MecRate-v0", 1, scenario=trace_scenario(tmp_path, "UL (Mbps),DL\n1,1\n"))
