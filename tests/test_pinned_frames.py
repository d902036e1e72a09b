"""What a seed draws in every kind of scenario. If a test fails, undo what changed the frames."""

import gymnasium as gym
import numpy as np
import pytest
from reference import values_to_pin

from mec_gym import Frame
from mec_gym.scenarios import (
    BUILT_IN,
    CELL,
    NETWORK,
    TASKS,
    Choice,
    Exponential,
    LogUniform,
    Normal,
    Radio,
    Sites,
    Speeds,
    Tracks,
    Uniform,
    read_gains,
    read_trace,
    stored,
)

pytestmark = pytest.mark.filterwarnings("ignore:No schedule can meet")


def trace(folder):
    for number, rows in enumerate((7, 11, 19)):
        lines = [f"{10 + 20 * number + row},{90 - 20 * number - row}" for row in range(rows)]
        (folder / f"{number}.csv").write_text("\n".join(["uplink_rate,downlink_rate", *lines]))
    return CELL.replace(**read_trace(folder / "*.csv", unit="Mbit/s", frames_per_row=2))


def gains(folder):
    np.savetxt(folder / "gains.csv", 1e-6 * (1.1 + np.sin(np.arange(150))).reshape(50, 3))
    return read_gains(folder / "gains.csv")


def tracks(count, degrees=False, **options):
    times = [np.arange(0.0, 300 + 70 * track, 10) for track in range(count)]
    metres = [300 * np.sin(np.outer(each, [0.02, 0.03]) + n) for n, each in enumerate(times)]
    positions = [np.array([48, 11]) + each / 1e5 for each in metres] if degrees else metres
    return Tracks(times, positions, degrees, **options)


def distributions(redraw):
    return CELL.replace(
        weight=Choice([1, 2, 5], redraw=redraw),
        output_ratio=Uniform(0.1, 0.9, redraw=redraw),
        service_rate=LogUniform(5e6, 5e7, redraw=redraw),
        task_bits=Normal(5e4, 1e4, redraw=redraw),
        cycles_per_bit=Exponential(500, redraw=redraw),
        degradation=Uniform(0, 0.5, redraw=redraw),
        deadline=Uniform(0.03, 0.09, redraw=redraw),
    )


class OwnSampler:
    def sample(self, rng, num_users):
        up, down, service = 1e7 + 1e7 * rng.random((3, num_users))
        return Frame(uplink_rate=up, downlink_rate=down, service_rate=service, output_ratio=0.5)


CORNERS = np.array([[0, 0], [400, 0], [200, 350], [-300, 100], [100, -380]])
ENERGY, QUEUE, MOVING = "MecEnergy-v0", "MecQueue-v0", "MecNetwork-v0"
KINDS = {
    "paper": (ENERGY, "paper"),
    "paper-literal": (ENERGY, "paper-literal"),
    "cell": (ENERGY, "cell"),
    "radio": (ENERGY, CELL.replace(radio=Radio(nearest=50, fading_coefficient=0.3))),
    "drawn per frame": (ENERGY, distributions("frame")),
    "drawn per episode": (ENERGY, distributions("episode")),
    "trace": (ENERGY, trace),
    "measured server": (ENERGY, CELL.replace(sharing=Speeds([1, 1 / 1.2]))),
    "sampler": ("MecRate-v0", OwnSampler()),
    "arrivals": (QUEUE, "cell"),
    "arrivals on a trace": (QUEUE, trace),
    "harvest": ("MecHarvest-v0", "harvest"),
    "replayed gains": ("MecHarvest-v0", gains),
    "tasks": ("MecTasks-v0", "tasks"),
    "tasks that differ": (
        "MecTasks-v0",
        TASKS.replace(
            arrival_probability=Uniform(0.1, 0.9),
            task_deadline=Choice([0.5, 1]),
            cpu_frequency=Uniform(1e9, 3e9),
            uplink_rate=CELL.uplink_rate,
        ),
    ),
    "network": (MOVING, "network"),
    "drawn costs": (
        MOVING,
        NETWORK.replace(degradation=Uniform(0, 1), start_cost=Uniform(1e7, 9e7)),
    ),
    "sites": (MOVING, NETWORK.replace(sites=Sites(CORNERS))),
    "few tracks": (MOVING, NETWORK.replace(mobility=tracks(3))),
    "many tracks": (MOVING, NETWORK.replace(mobility=tracks(20))),
    "places in degrees": (
        MOVING,
        NETWORK.replace(
            sites=Sites(np.array([48, 11]) + CORNERS / 1e5, degrees=True),
            mobility=tracks(12, degrees=True, within=200),
        ),
    ),
}
PINNED = {
    "paper": -28.845305,
    "paper-literal": -28.426641,
    "cell": -43.982331,
    "radio": -17.635438,
    "drawn per frame": -61.368606,
    "drawn per episode": -36.817397,
    "trace": -30.894679,
    "measured server": -43.982331,  # as on cell, since its d is the env's own
    "sampler": 15.072239,
    "arrivals": -31.201362,
    "arrivals on a trace": -27.900641,
    "harvest": 11.214876,
    "replayed gains": 5.317397,
    "tasks": 654.587913,
    "tasks that differ": 581.878794,
    "network": -1.134946,
    "drawn costs": -1.43256,
    "sites": -1.156604,
    "few tracks": -27.264597,
    "many tracks": -20.645963,
    "places in degrees": -2.392527,
}


def scenario_of(kind, folder):
    scenario = KINDS[kind][1]
    return scenario(folder) if callable(scenario) else scenario


def fingerprint(env):
    """A sum over every field of four episodes, in which each value has a weight of its own."""
    values, idle = [], np.zeros(env.action_space.shape, int)
    for seed in (0, None, 7, None):
        env.reset(seed=seed)
        for _ in range(12):
            values += values_to_pin(env.unwrapped.frame)
            env.step(idle)
    logs = np.log1p(np.concatenate(values))
    return float(logs @ np.cos(np.arange(len(logs))))


@pytest.mark.parametrize("kind", KINDS)
def test_a_seed_draws_what_it_drew_when_released(kind, tmp_path):
    env = gym.make(KINDS[kind][0], scenario=scenario_of(kind, tmp_path))
    assert fingerprint(env) == pytest.approx(PINNED[kind], abs=1e-4)


def test_every_built_in_scenario_and_every_kind_of_part_is_pinned(tmp_path):
    scenarios = [scenario_of(kind, tmp_path) for kind in KINDS]
    parts = {type(part) for each in scenarios for part in getattr(each, "__dict__", {}).values()}
    parts |= {type(part) for each in scenarios for part in getattr(each, "own", {}).values()}
    assert parts >= set(stored._PARTS.values())
    assert {each for each in scenarios if isinstance(each, str)} == set(BUILT_IN)
