"""Wireless-powered offloading, the problem of DROO (Huang, Bi and Zhang). See docs/harvest.md."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike

from ...drawing import Picture
from ...model.allocation import Allocation, run_kernel
from ...model.frame import DEFAULTS, Frame, predeclare_field
from ...model.program import Fields, Program
from ...model.sharing import SERVER_KEYWORDS
from ...scenarios import HARVEST as HARVEST_SCENARIO
from ...scenarios import Sampler, Scenario
from ...scenarios.built_in import refuse_unused_fields
from ...scenarios.harvest import CHANNEL_GAIN, FadingGain, ReplayedGains
from ...scenarios.stream import Stream
from ..base import EnvConfig, Problem
from ..features import WEIGHT, Feature, Features
from ..judging import solves_the_program
from ..keywords import SCENARIO, DrawnKeyword, Keyword
from ..metrics import EXACT_SHARE, SCORE, Metric
from ..steps import Block, Decision, State, Step
from .kernels import CHARGE_COLUMN, FIRST_UPLOAD_COLUMN, harvest_outcomes, harvest_program

_positive = partial(Keyword, positive=True)
# The defaults are those of DROO's published data.
_CONSTANTS = (
    Keyword(
        "charge_power",
        3.0,
        "The power in W with which the access point charges the users (P).",
        "W",
        symbol="P",
        plausible=(1e-3, 100),
        meaning="charging power of the access point",
    ),
    Keyword(
        "harvest_efficiency",
        0.7,
        "The share of the received energy that a user can store (mu).",
        most=1,
        symbol="mu",
        meaning="efficiency of energy harvesting",
    ),
    _positive("bandwidth", 2e6, "The uplink's bandwidth (B).", "Hz", symbol="B"),
    _positive(
        "noise_power",
        1e-10,
        "The noise power in W at the access point (N).",
        "W",
        symbol="N",
        plausible=(1e-22, 1e-4),
        meaning="noise power",
    ),
    _positive(
        "overhead",
        1.1,
        "The bits that are sent for each bit of a task (v).",
        symbol="v",
        plausible=(1, 9),
        meaning="bits sent per bit of a task",
    ),
    _positive(
        "energy_coefficient",
        1e-26,
        "The CPU's energy coefficient (kappa): at f Hz, a user's CPU consumes kappa f^3 W.",
        symbol="kappa",
        plausible=(1e-32, 1e-20),
        meaning="energy coefficient of a CPU",
    ),
)
_distance = partial(_positive, unit="m", plausible=(0.1, 1000))
_DISTANCES = (
    _distance(
        "nearest",
        FadingGain.nearest,
        "The distance of the first user.",
        meaning="distance of the first user",
        table_symbol="x_min",
    ),
    _distance(
        "farthest",
        FadingGain.farthest,
        "The distance of the last user.",
        meaning="distance of the last user",
        table_symbol="x_max",
    ),
)
_WEIGHT = DrawnKeyword(
    "weight",
    None,
    "One weight for all users, or a list with one for each.",
    meaning="weight of a user",
    table_symbol="w",
)
_BIBTEX = """@article{huang2020droo,
  author  = {Huang, Liang and Bi, Suzhi and Zhang, Ying-Jun Angela},
  title   = {Deep Reinforcement Learning for Online Computation Offloading in Wireless Powered
             Mobile-Edge Computing Networks},
  journal = {IEEE Transactions on Mobile Computing},
  volume  = {19},
  number  = {11},
  pages   = {2581--2593},
  year    = {2020}
}"""
_NO_VMS = "the harvest problem has no VMs, and its server takes no time"
_NO_LINK_RATES = "in the harvest problem, the upload's rate follows from channel_gain"

predeclare_field(CHANNEL_GAIN.name, per_frame=False)
for _constant in _CONSTANTS:
    predeclare_field(_constant.name, per_frame=True)


@dataclasses.dataclass(frozen=True, eq=False)
class HarvestAllocation(Allocation):
    """The optimal time allocation of one frame in the wireless-powered problem.

    Its `bits` are what each user computes or uploads in a second, and its `compute_time` is 0.

    Attributes:
        charge_share: a, the share of the frame in which the access point charges the users.
        upload_shares: tau, each user's share of the frame for uploading, of shape (..., K).
    """

    charge_share: Any
    upload_shares: np.ndarray

    @classmethod
    def _of(cls, bits: np.ndarray, columns: Any) -> "HarvestAllocation":
        usual = vars(Allocation._of(bits, columns))
        upload_shares = np.moveaxis(np.asarray(columns[FIRST_UPLOAD_COLUMN:]), 0, -1)
        return cls(**usual, charge_share=columns[CHARGE_COLUMN], upload_shares=upload_shares)


class Harvest(Problem):
    """Maximise the weighted computation rate with wireless power transfer, as in DROO.

    An access point charges the users. Each spends that energy on local computing or on uploading.
    """

    name = "harvest"
    summary = "The highest weighted computation rate with wireless power transfer, as in DROO."
    bibtex = _BIBTEX
    env_ids: ClassVar[Mapping[str, Mapping[str, Any]]] = {"MecHarvest-v0": {"scenario": "harvest"}}
    keywords = (dataclasses.replace(SCENARIO, default="harvest"), *_CONSTANTS, *_DISTANCES)
    refused: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("degradation", "service_rate", *SERVER_KEYWORDS), _NO_VMS),
        **dict.fromkeys(("uplink_rate", "transmit_power"), _NO_LINK_RATES),
        "deadline": "the rates of the harvest problem do not depend on the frame's length",
        "capacitance": "in the harvest problem, the keyword for kappa is energy_coefficient",
    }
    fields = ("weight", "cycles_per_bit", *(each.name for each in _CONSTANTS))
    own_fields = (CHANNEL_GAIN,)
    features: Features = (
        WEIGHT,
        Feature("channel_gain", 1e-6),
        Feature("local_rate", 1e5),  # bit/s
        Feature("snr", 1.0),
        Feature("bandwidth", 1e6),  # Hz
        Feature("overhead", 1.0),
    )
    planes = ("weight", "channel_gain", "local_rate", "snr")
    shared_planes = ("bandwidth", "overhead")
    is_linear = False
    objective = Metric("objective", "Mbit/s", 1e-6, 3)
    quantity = "weighted rate"
    metrics = (objective, SCORE, EXACT_SHARE)
    info_columns = (*Problem.info_columns, ("charge_share", CHARGE_COLUMN, float))
    _allocation_type = HarvestAllocation

    def program(self, fields: Fields, shape: tuple[int, ...]) -> Program:
        for keyword in _CONSTANTS:  # values from a `Frame` or a sampler are not checked yet
            keyword.check_range(fields[keyword.name])
        if not fields["cycles_per_bit"].all():
            raise ValueError("cycles_per_bit must be above 0 in the harvest problem, got 0")
        return harvest_program(fields, shape)

    def solve(
        self, program: Program, rows: np.ndarray, schedules: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        further = 1 + schedules.shape[1]
        return run_kernel(harvest_outcomes, 100, tuple(program), rows, schedules, further)

    @solves_the_program
    def judge(
        self, config: EnvConfig, block: Block, rows: np.ndarray, state: State, actions: np.ndarray
    ) -> Step:
        bits, outcomes = self.solve(block.program, rows, actions)
        details = {"bits": bits, "upload_shares": outcomes[:, FIRST_UPLOAD_COLUMN:]}
        return Step(outcomes[:, :FIRST_UPLOAD_COLUMN], details, state)

    def picture(self, config: EnvConfig, decisions: Sequence[Decision]) -> Picture:
        table, step = self._user_table(decisions[-1]), decisions[-1].step
        if step is None or not step.has_allocation:
            return table
        charging = {"charge_share": float(step.outcomes[0, CHARGE_COLUMN])}
        return dataclasses.replace(table, totals=table.totals | charging)

    @property
    def why_no_sharing(self) -> str:
        return _NO_VMS

    @property
    def settable(self) -> dict[str, Keyword]:
        return super().settable | {_WEIGHT.name: _WEIGHT} | self.keyword_named

    @property
    def field_defaults(self) -> dict[str, np.ndarray]:
        cycles = np.asarray(HARVEST_SCENARIO.cycles_per_bit)
        return super().field_defaults | {"cycles_per_bit": cycles}

    def derived_values(self, values: Mapping[str, Any]) -> dict[str, Any]:
        if not isinstance(values.get(CHANNEL_GAIN.name), FadingGain):
            return {}
        return {CHANNEL_GAIN.name: FadingGain(values["nearest"], values["farthest"])}

    def unused_keywords(self, config: EnvConfig) -> tuple[str, ...]:
        is_drawn = isinstance(config[CHANNEL_GAIN.name], FadingGain)
        if is_drawn and not isinstance(config.scenario, Sampler):
            return ()
        return tuple(each.name for each in _DISTANCES)

    def new_stream(self, config: EnvConfig) -> Stream:
        gain = config[CHANNEL_GAIN.name]
        if unused := config.given.keys() & self.unused_keywords(config):
            name = next(iter(unused))
            raise ValueError(f"{name} would have no effect, because the gains are given")
        if isinstance(gain, ReplayedGains) and gain.num_users != config.num_users:
            raise ValueError(
                f"num_users is {config.num_users:,}, but the replayed gains have a column for each "
                f"of {gain.num_users:,} users. Leave out num_users."
            )
        if isinstance(config.scenario, Scenario):
            refuse_unused_fields(config.scenario, "harvest", self.frame_fields, self.refused)
            replayed = config.scenario.own.get(CHANNEL_GAIN.name)
            if isinstance(replayed, ReplayedGains) and gain is not replayed:
                raise ValueError("channel_gain would replace the replayed gains. Give only one.")
        return super().new_stream(config)

    def check_start_frame(self, config: EnvConfig, frame: Frame) -> None:
        self.program_of(frame)

    def _fields_of(self, frame: Frame) -> dict[str, np.ndarray]:
        self.declare_fields()  # a user's problem may use one of these names with another shape
        fields = super()._fields_of(frame)
        is_set = (fields["capacitance"] != DEFAULTS["capacitance"]).any()
        if is_set and "capacitance" not in self.frame_fields:
            raise ValueError(f"This frame sets capacitance, but {self.refused['capacitance']}.")
        return fields

    def setting_notes(self, config: EnvConfig, frames: int) -> list[str]:
        gain = config[CHANNEL_GAIN.name]
        if not isinstance(gain, ReplayedGains) or frames <= gain.num_frames:
            return []
        return [
            f"The replayed gains have {gain.num_frames:,} frames, but these episodes have "
            f"{frames:,}, so frames repeat. Episodes are then not independent, and the confidence "
            "intervals are not valid."
        ]


HARVEST = Harvest()


def allocate_harvest(frame: Frame, schedule: ArrayLike) -> HarvestAllocation:
    """The best charging and upload shares for a given set of users, in DROO's problem.

    Args:
        frame: one frame or a batch, of shape (..., K). `Frame(channel_gain=h, weight=w)` is enough.
            The constants that it leaves out, such as `charge_power`, take the env's defaults.
        schedule: 1 for each user who offloads, else 0. Its batch axes broadcast with the frame's.

    Returns:
        The best allocation. Its `objective` is the weighted rate in bit/s. Its `charge_share` and
        its `upload_shares` add up to 1.
    """
    return cast(HarvestAllocation, HARVEST.allocate(frame, schedule))
