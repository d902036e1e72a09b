"""What the network for tasks computes from the observation, before any learned layer.

Times are in slots. Work is a multiple of what the server computes in one slot for a single VM.
"""

import math

import torch
from torch import Tensor

from ...model.sharing import ServerModel
from ...problems.tasks.queues import BITS_SCALE, SLOTS_SCALE, VMS_SCALE
from .slowdown import Slowdown
from .views import References, in_si_units, stacked

_HORIZON = 12  # the slots of a forecast. Work that arrives later counts as if it came in the last.
_MOST_VMS = 64  # more VMs count as this many
_ROUNDING = 1e-6  # of work, in float32
_MOST_TASKS = 32  # per server at the start of a forecast; the smallest are left out
_FIRST_ITERATIONS = 6
_ONE_HOT = 8  # the length of a one-hot encoding of slots


def axis_length(counts: Tensor, most: int) -> int:
    """The length of an axis that fits these counts. An exported graph always uses `most`."""
    return most if torch.onnx.is_in_onnx_export() else max(int(counts.max()), 1)


def one_hot(values: Tensor, length: int) -> Tensor:
    """A one-hot encoding on a new last axis. Fractions are interpolated, and outliers clipped."""
    distances = values[..., None].clamp(0, length - 1) - torch.arange(length)
    return (1 - distances.abs()).clamp(min=0)


class TaskView:
    """A batch of observations, decoded.

    Args:
        observations: (batch, users, servers, features), as the env scales them.
        references: the name and reference value of each feature.
        server: the server model that the run trains on.

    Attributes:
        has_task, probability, deadline, local, upload, size: (batch, users).
        work, own_work, last_work, last_wait: (batch, users, servers). The first is the new task's.
        running, queued, incoming, degradation: (batch, servers).
    """

    context_inputs, user_inputs = 8, 12 + 2 * _ONE_HOT
    max_episode_steps = math.inf

    def __init__(self, observations: Tensor, references: References, server: ServerModel) -> None:
        seen = dict(zip(references, observations.movedim(-1, 0).contiguous(), strict=True))

        def value(name: str) -> Tensor:
            """x / scale, from a feature x / (x + scale)."""
            return seen[name] / (1 - seen[name]).clamp(min=1e-4)

        self.has_task = seen["has_task"][..., 0]
        self.probability = seen["arrival_probability"][..., 0]
        self.size = value("task_size")[..., 0] * (BITS_SCALE / 1e6)
        self.deadline = (SLOTS_SCALE * value("deadline_slots")[..., 0]).round().clamp(min=1)
        self.local = (self.deadline * value("local_time")[..., 0]).round()
        self.upload = (self.deadline * value("upload_time")[..., 0]).round()
        self.own_work = value("own_work")
        self.last_work = value("last_work")
        self.last_wait = (self.deadline[..., None] * value("last_wait")).round()
        self.work = (value("server_time") - self.own_work).clamp(min=0)
        self.running = VMS_SCALE * value("running_vms")[:, 0]
        self.queued, self.incoming = value("queued_work")[:, 0], value("incoming_work")[:, 0]
        self.degradation = seen["degradation"][:, 0]
        self._server = server
        self._d = in_si_units(self.degradation, references["degradation"])

    def speeds(self) -> Tensor:
        """A VM's work in a slot while 0, 1, 2, ... run, (batch, servers, `_MOST_VMS` + 3).

        A server model without a degradation d shows a fixed d in the observation. Any other d is
        taken to mean the paper's model, so that one policy serves both.
        """
        vms = torch.arange(_MOST_VMS + 3.0).expand(*self._d.shape, -1)
        slowdowns = Slowdown(self._server, self._d).of(vms)
        if (fixed := self._server.fixed_degradation) is not None:
            is_own_model = (self._d[..., None] - fixed).abs() <= 1e-4 * fixed + 1e-6
            slowdowns = slowdowns.where(is_own_model, Slowdown(ServerModel(), self._d).of(vms))
        return 1 / slowdowns

    def known_tasks(self) -> tuple[Tensor, Tensor]:
        """The work that each server has or will get, and its waits, (batch, servers, 2 * users).

        A user's earlier tasks there count as one, whose upload ends as that of the last begins.
        The observation has no link rates, so the fastest upload of a new task estimates them.
        """
        fastest = (self.work / self.upload[..., None].clamp(min=1)).amax(1, keepdim=True)
        upload = (self.last_work / (fastest + _ROUNDING) - 0.01).ceil()
        work = torch.cat([self.last_work, self.own_work - self.last_work], 1)
        return work.mT, torch.cat([self.last_wait, (self.last_wait - upload).clamp(min=0)], 1).mT

    def context(self) -> Tensor:
        """The load of the whole system, (batch, `context_inputs`)."""
        work, has_work = self.work.mean(2).sum(1), (self.last_work > 0).float()
        tasks = self.has_task.sum(1) + has_work.sum((1, 2))
        task_work = (work + self.last_work.sum((1, 2))) / tasks.clamp(min=1)
        servers = torch.ones_like(self.queued).sum(1)
        idle = 1 - self.has_task  # only there is `local` the CPU's wait alone
        return stacked(
            [
                (self.probability.sum(1) * task_work / servers + 0.1).log(),
                (work / servers + 0.1).log(),
                (task_work + 0.02).log() + 1,
                self.queued.mean(1).log1p(),
                self.incoming.mean(1).log1p(),
                5 * (idle * self.local / self.deadline).sum(1) / idle.sum(1).clamp(min=1) - 1,
                self.degradation.mean(1).clamp(-1, 2),
                servers.log() - 1,
            ]
        )

    def of_users(self) -> Tensor:
        """Each user's new task and its queues, (batch, users, `user_inputs`)."""
        local, upload, deadline = self.local, self.upload, self.deadline
        plain = [
            self.size.clamp(min=1e-3).log() * 3 - 3.6,
            (deadline / SLOTS_SCALE).log(),
            3 * local / deadline - 1.5,
            3 * upload / deadline - 1,
            (local - upload).asinh(),
            (local > deadline).float(),
            (upload >= deadline).float(),
            4 * self.probability - 1.5,
            5 * self.last_wait.amax(2) / deadline - 0.5,
            2 * (2 * self.own_work.sum(2)).log1p(),
            2 * (2 * self.work.mean(2)).log1p() - 1,
            (local / self.size.clamp(min=1e-3)).log1p() * 3 - 3,
        ]
        marked = [one_hot(local - 3, _ONE_HOT), one_hot(upload - 2, _ONE_HOT)]
        return torch.cat([stacked(plain), *marked], -1)

    def of_pairs(self) -> Tensor:
        """What a user sees of a server before any choice, (batch, users, servers, 5)."""
        loads = self.running.log1p(), 1.5 * self.queued.log1p(), 1.5 * self.incoming.log1p()
        own = 2 * (2 * self.work).log1p() - 1, 2 * self.own_work.log1p()
        return stacked([*own, *(each[:, None] - 1 for each in loads)])


def arrived(waits: Tensor) -> Tensor:
    """A last axis of the forecast's slots, with 1 from the end of each wait on."""
    return (torch.arange(_HORIZON) >= waits[..., None].clamp(max=_HORIZON - 1)).float()


class Forecast:
    """The VMs that each server will run in the next slots, if no further task comes.

    It ignores deadlines, and gives each piece of work a VM of its own. The numbers of VMs are
    found by fixed-point iteration, which continues with each added task, so they are approximate.
    """

    pair_inputs = 20

    def __init__(self, view: TaskView) -> None:
        speeds = view.speeds()
        self._table = torch.stack([speeds[..., :-2], speeds[..., 1:-1], speeds[..., 2:]], 3)
        self._before = torch.ones(_HORIZON, _HORIZON).triu(1)  # sums over the earlier slots
        work, waits = view.known_tasks()
        work, order = work.sort(dim=2, descending=True, stable=True)
        count = axis_length((work > 0).sum(2).clamp(max=_MOST_TASKS), _MOST_TASKS)
        self._work = work[:, :, :count, None]  # (batch, servers, tasks, 1)
        self._arrived = arrived(waits.gather(2, order[:, :, :count]))
        self._speeds = self._table[:, :, :1].expand(-1, -1, _HORIZON, -1)
        for _ in range(_FIRST_ITERATIONS):
            self._iterate()

    def add(self, work: Tensor, uploaded: Tensor) -> None:
        """Place n tasks: their `work` (batch, n, servers), and `arrived` (batch, n, slots)."""
        self._work = torch.cat([self._work, work.mT[..., None]], 2)
        copies = uploaded[:, None].expand(-1, work.shape[2], -1, -1)
        self._arrived = torch.cat([self._arrived, copies], 2)
        self._iterate()

    def inputs(self, work: Tensor, uploaded: Tensor, limits: Tensor) -> Tensor:
        """Features of each of n tasks on each server, (batch, n, servers, `pair_inputs`).

        Args:
            work, uploaded: as for `add`.
            limits: (batch, n, 2): the slots from the end of its upload until its deadline, and
                until its user's CPU would be done with it.
        """
        now, with_one, with_two = self._speeds.split(1, 3)
        # The work that a task's slots would have room for besides its own.
        slack = self._running @ now - self._work + _ROUNDING
        slack = slack.where(slack > 0, torch.inf)
        # In each slot, how many tasks would end a slot later with one or two further VMs.
        delayed, delayed_by_two = (
            (self._running * ((now - slower).mT > slack)).sum(2)[..., None]
            for slower in (with_one, with_two)
        )

        uploaded, work = uploaded[:, None], work.mT[..., None]
        slowing = self._vms * (1 - with_one / now)
        by_slot = torch.cat([delayed, slowing, with_one, with_two], 3)
        stays = self._slots_of(with_one, uploaded, work)
        slots = stays.sum(3, keepdim=True)
        delays, slowed, done, done_with_two = (stays @ by_slot).split(1, 3)
        of_task = [slots + delays, slots, delays, slowed, 8 * (done - work)]
        of_task += [8 * (done_with_two - work).clamp(max=0), slots - limits[:, None]]

        # The slot before the task reaches the server, that slot, and the next two.
        first = (1 - uploaded).sum(3, keepdim=True)
        window = ((first + torch.arange(-1, 3))[..., None] == torch.arange(_HORIZON)).float()
        crowding = torch.cat([self._vms / 2, delayed, delayed_by_two - delayed], 3)
        around = (window @ crowding[:, :, None]).flatten(3)
        return torch.cat([*of_task, around], 3).asinh().transpose(1, 2)

    def _slots_of(self, speed: Tensor, has_arrived: Tensor, work: Tensor) -> Tensor:
        """1 in the slots in which a task has arrived, and has not yet got its `work` done."""
        return has_arrived * (has_arrived @ (speed * self._before) < work - _ROUNDING)

    def _iterate(self) -> None:
        self._running = self._slots_of(self._speeds[..., :1], self._arrived, self._work)
        self._vms = self._running.sum(2)[..., None]  # (batch, servers, slots, 1)
        sizes = self._vms.clamp(max=_MOST_VMS).long().expand(-1, -1, -1, 3)
        self._speeds = self._table.gather(2, sizes)  # now, and with one and two further VMs
