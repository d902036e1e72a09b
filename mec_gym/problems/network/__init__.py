"""Service migration between several servers, as users move. See docs/network.md."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ...drawing import Picture
from ...drawing.network_map import TRAIL_SLOTS, NetworkMap
from ...model.allocation import COMPUTE_TIME, FEASIBLE, OBJECTIVE, Allocation, pair_up
from ...model.checks import as_placement
from ...model.frame import Frame, check_is_frame, server_of
from ...model.program import Fields, Program
from ...scenarios.network import NetworkScenario, NetworkStream
from ...scenarios.noise import Noise
from ...scenarios.scenario import with_env_values
from .. import keywords as shared
from ..actions import Servers
from ..aliases import override_both
from ..base import EnvConfig, Problem
from ..features import arranged
from ..judging import solves_the_program
from ..keywords import Keyword
from ..metrics import ANY, Metric, Sums, Values, mean_of
from ..rate import RATE, REWARD_UNIT
from ..steps import Block, Decision, State, Step
from .kernels import FEATURES, HOSTED, STARTS, TOTAL_RATE, fill_hosted, observe_slots, place

SHARE_OF_BOUND = Metric("score", "share of bound", limits=(-np.inf, 1.0))


class _Slots(NetworkStream):
    def draw(self, noise: Noise) -> dict[str, np.ndarray]:
        return super().draw(noise) | {"sites": self.sites, "area": self.area}


class Network(Problem):
    """Service migration, in which the agent places the VMs of moving users on several servers.

    Each server runs the rate problem, and each VM that starts costs `start_cost`.
    """

    name = "network"
    summary = "Place moving users' VMs on several servers, where each start of a VM has a cost."
    env_ids: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "MecNetwork-v0": {"scenario": "network"},
        "MecNetworkLarge-v0": {"scenario": "network", "num_servers": 7, "num_users": 30},
    }
    keywords = (
        dataclasses.replace(shared.SCENARIO, default="network"),
        dataclasses.replace(shared.NUM_USERS, default=8),
        dataclasses.replace(shared.DEGRADATION, default=0.25),
        shared.EPISODE_LENGTH,
        shared.NUM_SERVERS,
        Keyword(
            "start_cost",
            4e7,
            "The cost of starting or migrating a VM, subtracted from that slot's weighted rate.",
            "bit/s",
            most=1e18,
            in_scenario=True,
            meaning="price of starting a VM",
            table_symbol="C",
        ),
    )
    refused: ClassVar[Mapping[str, str]] = {"deadline": "a step is always a slot of 1 s"}
    supports_sharing = True
    carried = ("hosted",)
    axes = ("num_users", "num_servers")
    features = FEATURES
    action = Servers()
    trail = TRAIL_SLOTS
    attribute_names, per_env = ("sites", "positions"), ("positions",)
    info_columns = (
        ("objective", OBJECTIVE, float),
        ("feasible", FEASIBLE, bool),
        ("rate", TOTAL_RATE, float),
        ("starts", STARTS, int),
    )
    objective = Metric("objective", "net Mbit/s", 1e-6, 2, limits=ANY)
    quantity = "weighted rate minus start costs"
    metrics = (
        objective,
        SHARE_OF_BOUND,
        Metric("rate", "Mbit/s", 1e-6, 2),
        Metric("starts", "starts per slot", digits=3, higher_is_better=False),
    )

    def program(self, fields: Fields, shape: tuple[int, ...]) -> Program:
        return RATE.program(fields, shape)

    def solve(
        self, program: Program, rows: np.ndarray, schedules: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve the rate problem on the given rows. A row is one server in one slot."""
        return RATE.solve(program, rows, schedules)

    def _place(
        self,
        program: Program,
        slots: np.ndarray,
        hosted: np.ndarray,
        start_cost: np.ndarray,
        placements: np.ndarray,
    ) -> Step:
        """Compute the results of placements with `place`, or with a subclass's own `solve`.

        The kernel of `place` has the rate problem built in, so it would ignore that `solve`.
        """
        step = place(program, slots, hosted, start_cost, placements)
        if type(self).solve is Network.solve:
            return step
        schedules, (count, servers, users) = step.state["hosted"] > 0, hosted.shape
        rows = (slots[:, None] * servers + np.arange(servers)).ravel()
        bits, outcomes = self.solve(program, rows, schedules.reshape(-1, users))
        outcomes = outcomes.reshape(count, servers, -1)
        step.outcomes[:, TOTAL_RATE] = rate = outcomes[..., OBJECTIVE].sum(axis=1)
        step.outcomes[:, FEASIBLE] = outcomes[..., FEASIBLE].all(axis=1)
        starts = (schedules & (hosted == 0)).sum(axis=2)
        net = rate - (starts * start_cost[slots]).sum(axis=1)
        bits, times = bits.reshape(hosted.shape).sum(axis=1), outcomes[..., COMPUTE_TIME]
        return step.valued_at(net, net / REWARD_UNIT, bits=bits, compute_time=times)

    def _allocate_program(self, frame: Frame, schedule: ArrayLike) -> Allocation:
        (servers, users), batch = network_shape(frame, "hosted", "start_cost"), frame.shape[:-2]
        program = self.program_of(frame)
        placements = as_placement(schedule, "placement", servers)
        slots, placements = pair_up((*batch, users), placements, "placement")
        fields = frame.as_dict()
        hosted = fields["hosted"].reshape(-1, servers, users)[slots]
        start_cost = fields["start_cost"].reshape(-1, servers).copy()
        step = self._place(program, slots, hosted, start_cost, placements.reshape(-1, users))
        shape, feasible = placements.shape[:-1], step.outcomes[:, FEASIBLE] > 0
        return Allocation(
            step.details["bits"].reshape(placements.shape),
            step.details["compute_time"].reshape(*shape, servers),
            step.objective.reshape(shape) if shape else step.objective.item(),
            feasible.reshape(shape) if shape else feasible.item(),
        )

    def is_its_frame(self, frame: Frame) -> bool:
        """Whether `frame` is a frame of the network, for callers that have no env.

        The shape (M, K) could also be a batch of one server's frames, so `start_cost` decides.
        """
        return frame.start_cost is not None

    def posed_with(self, values: Mapping[str, Any]) -> Problem:
        shared.check_links(values)
        return self

    def allowed(self, users: np.ndarray) -> np.ndarray:
        return np.ones((*users.shape[:-2], users.shape[-2] + 1), np.bool_)

    def new_stream(self, config: EnvConfig) -> NetworkStream:
        return _Slots(self.scenario_at(config))

    def scenario_at(self, config: EnvConfig) -> NetworkScenario:
        """Return the env's scenario, with the values of the env's keywords filled in."""
        if not isinstance(config.scenario, NetworkScenario):
            raise ValueError(
                'The network needs a scenario with sites and moving users: "network", a file with '
                'base = "network", or mec_gym.scenarios.NETWORK.replace(...)'
            )
        own = {each.name: config[each.name] for each in self.keywords if each.in_scenario}
        return with_env_values(config.scenario, **own)

    law = scenario_at  # an older name, kept for compatibility

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        override_both(cls, "scenario_at", "law")

    def new_block(
        self, config: EnvConfig, fields: dict[str, np.ndarray], shape: tuple[int, ...], noise: Noise
    ) -> Block:
        program = self.program(fields, shape)
        columns = zip(FEATURES, map(self.column_of, FEATURES), strict=True)
        shown = tuple(usual if at is None else self.features[at] for usual, at in columns)
        pairs = observe_slots(shown, fields, program, shape)
        pairs = pairs if shown == self.features else arranged(pairs, shown, self.features)
        observations = pairs.reshape(*shape[:2], -1)
        start_cost = np.full(shape[:-1], fields["start_cost"])
        return Block(fields | {"start_cost": start_cost}, program, observations, shape)

    def _block_of(self, frames: Frame) -> Block:
        network_shape(frames, "start_cost")
        block = super()._block_of(frames)
        block.fields["start_cost"] = block.fields[
            "start_cost"
        ].copy()  # kernels take writable arrays
        return block

    def observe(self, config: EnvConfig, block: Block, step: int, state: State) -> np.ndarray:
        observations = block.observations[step].copy()
        if (column := self.column_of(HOSTED)) is not None:
            fill_hosted(state["hosted"], column, len(self.features), observations)
        return observations

    @solves_the_program
    def judge(
        self, config: EnvConfig, block: Block, rows: np.ndarray, state: State, actions: np.ndarray
    ) -> Step:
        start_cost = block.fields["start_cost"].reshape(-1, block.shape[2])
        return self._place(block.program, rows, state["hosted"], start_cost, actions)

    def attributes(self, block: Block, step: int, env: int | slice) -> dict[str, np.ndarray]:
        return {
            "sites": block.fields["sites"].copy(),
            "positions": block.fields["position"][step, env].copy(),
        }

    def picture(self, config: EnvConfig, decisions: Sequence[Decision]) -> Picture:
        frame, placement = decisions[-1].frame, decisions[-1].action
        if not config.picks_server:  # its actions do not say where the VMs are
            return self._user_table(decisions[-1])
        objective = None if placement is None else float(self.allocate(frame, placement).objective)
        return _map_of(decisions, objective)

    def main_metric(self, config: EnvConfig) -> Metric:
        return SHARE_OF_BOUND

    def record(self, config: EnvConfig, frames: Frame | None, step: Step) -> dict[str, np.ndarray]:
        return self._with_details({"objective": step.objective}, step)

    def per_frame(self, values: Values, best: Values) -> dict[str, np.ndarray]:
        return {"bound": best["bound"]}  # it bounds the episode's mean, not each single step

    def measure(self, values: Values, best: Values) -> dict[str, Sums]:
        score = values["objective"].sum(axis=1), best["bound"].sum(axis=1)
        if not self.objective.higher_is_better:
            score = score[::-1]
        return self._with_means({"score": score, "objective": mean_of(values["objective"])}, values)


NETWORK = Network()


def allocate_network(frame: Frame, placement: ArrayLike) -> Allocation:
    """The best allocation on every server, for a given placement of the users' VMs.

    Args:
        frame: a slot of shape (M, K) or a batch (..., M, K), with `hosted` and `start_cost`.
        placement: for each user 0 for no VM, or its server from 1 to M. Its batch axes broadcast
            with the frame's.

    Returns:
        An `Allocation` with `bits` (..., K) and a `compute_time` per server (..., M). Its
        objective, in bit/s, is the sum of the servers' weighted rates, minus `start_cost` for each
        VM that is placed where it was not hosted.
    """
    return NETWORK.allocate(frame, placement)


def _map_of(decisions: Sequence[Decision], objective: float | None) -> NetworkMap:
    """The map of the last of `decisions`. `objective` is in bit/s, or None before a step."""
    last = decisions[-1]
    hosted = last.frame.as_dict()["hosted"]
    servers, users = hosted.shape
    before = last_placement(last.frame)
    placement = before if last.action is None else last.action
    started = (placement > 0) & (hosted[placement - 1, np.arange(users)] == 0)
    if objective is None:
        noun = "servers" if servers > 1 else "server"
        title = f"{users:,} users and {servers:,} {noun}, no placement yet"
    else:
        title = (
            f"{np.count_nonzero(placement):,} of {users:,} users have a VM, "
            f"{started.sum():,} just started: net rate {objective / 1e6:,.1f} Mbit/s"
        )
        if full := server_of(last.frame).is_over_limit(np.bincount(placement)[1:]).sum():
            title += f", {full:,} server(s) over max_vms"
    positions, velocities = (
        np.stack([each.block.fields[name][each.index] for each in decisions])
        for name in ("position", "velocity")
    )
    sites, area = last.block.fields["sites"], last.block.fields["area"]
    return NetworkMap(title, sites, area, positions, velocities, placement, started)


def last_placement(frame: Frame) -> np.ndarray:
    """The placement (..., K) that `frame.hosted` shows, as a new array."""
    assert frame.hosted is not None
    placement = np.where(frame.hosted.any(axis=-2), frame.hosted.argmax(axis=-2) + 1, 0)
    return placement.astype(np.int64)


def network_shape(frame: Frame, *needed: str) -> tuple[int, int]:
    """Return (M, K), after checking that the frame has a server axis and the `needed` fields."""
    check_is_frame(frame)
    if len(frame.shape) < 2 or not frame.shape[-2]:
        raise ValueError(f"A network frame has shape (..., servers, users), got {frame.shape}")
    frame.require(needed, "network")
    return frame.shape[-2], frame.shape[-1]
