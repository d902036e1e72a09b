"""The policy and critic for tasks, with the same weights for each user and server.

The users with a new task decide in a fixed number of rounds. Each round sees a forecast of the
servers with the earlier rounds' tasks on them, so the users do not all pick the same server.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from ...model.sharing import ServerModel
from .plain import Network, mask_logits
from .planning import ActionDistribution
from .task_view import Forecast, TaskView, arrived, axis_length, one_hot
from .views import References

ROUNDS = 16
_TIE = 1e-4  # each server's logit offset over the next, so that rounding breaks no ties
_WAITS = 11  # the length of the critic's encoding of a wait, from 0 to the deadline
_TERMS = 16  # the number of products in the critic's sum
_USER_INPUTS = TaskView.user_inputs + TaskView.context_inputs + 3
_PAIR_INPUTS = Forecast.pair_inputs + 5


class TaskDistribution(ActionDistribution):
    """The distribution of the choices of n single users. A draw has the shape (n, samples, 1).

    Args:
        logits, allowed: the logits and the action masks, both (n, 1 + servers).
    """

    def __init__(self, logits: Tensor, allowed: Tensor) -> None:
        self._unmasked = logits
        self.logits = mask_logits(logits[:, None], allowed[:, None]).mT
        self.logs = self.logits.log_softmax(1)

    def mean_squared_logit(self) -> Tensor:
        """The term that the logit penalty multiplies. It uses the logits before masking."""
        return self._unmasked.square().mean()


class Decisions(NamedTuple):
    """Users' choices, and the inputs that they were made from. All have the same leading axes."""

    users: Tensor
    has_task: Tensor  # False for an entry that only pads a round
    choices: Tensor
    allowed: Tensor  # (..., 1 + servers)
    logits: Tensor  # (..., 1 + servers)
    user_inputs: Tensor  # (..., n)
    pair_inputs: Tensor  # (..., servers, n)


class WaitCritic(nn.Module):
    """The value of a user's later tasks, given its queues. Only differences have a meaning.

    It is a sum of products: functions of the waits, times functions of the user's context. The
    context has few inputs, because with more the critic overfits to the settings that it saw last.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.of_waits = _two_layers(2 * _WAITS + 3, width, _TERMS)
        self.of_context = _two_layers(4, width, _TERMS)

    def forward(self, contexts: Tensor, waits: Tensor) -> Tensor:
        """Values (...), in tenths of the deadline.

        Args:
            contexts: (..., 4): the user's deadline, its arrival probability, and the mean
                `waits` of all users.
            waits: (..., 2), of the user's CPU and of its uplink.
        """
        deadline, probability, means = contexts.tensor_split([1, 2], -1)
        known = [
            (deadline / 10).log(),
            4 * probability - 1.5,
            2 * (10 * means / deadline).log1p() - 1.5,
        ]
        waits = waits / deadline
        marked = one_hot((_WAITS - 1) * waits, _WAITS).flatten(-2)
        own = [marked, 3 * waits - 1, 5 * waits.prod(-1, keepdim=True)]
        terms = self.of_waits(torch.cat(own, -1)) * (0.3 + self.of_context(torch.cat(known, -1)))
        return 8 * probability[..., 0] * terms.sum(-1)


class TaskNetwork(Network):
    """The policy and critic for tasks. Equivariant in users and in servers, except for ties.

    Args:
        references: the name and reference value of each of the observation's features.
        hidden: equal widths, one for each layer over a user and a server.
        server: the server model that the run trains on.
    """

    view_type = TaskView

    def __init__(self, references: References, hidden: Sequence[int], server: ServerModel) -> None:
        super().__init__()
        self._references, self._server, width = dict(references), server, hidden[0]
        self.read_user = _two_layers(_USER_INPUTS, width, 2 * width)
        self.read_pair = nn.Linear(_PAIR_INPUTS, width)
        self.read_servers = nn.Linear(2 * _PAIR_INPUTS, width, bias=False)
        self.layers = nn.ModuleList(nn.Linear(width, width) for _ in hidden[1:])
        self.head = nn.Linear(width + _PAIR_INPUTS, 1)
        self.critic = WaitCritic(width)
        with torch.no_grad():
            self.head.weight *= 0.1

    def view(self, seen: Tensor) -> TaskView:
        """Decode observations (batch, users, servers, features)."""
        return TaskView(seen, self._references, self._server)

    def logits(self, embedded: Tensor, pair_inputs: Tensor) -> Tensor:
        """Logits (..., 1 + servers), from `read_user`'s output and the pairs' inputs."""
        shift, gain = embedded[..., None, :].chunk(2, -1)
        pooled = pair_inputs.mean(-2, keepdim=True), pair_inputs.amin(-2, keepdim=True)
        shift = shift + self.read_servers(torch.cat(pooled, -1))
        pairs = silu(self.read_pair(pair_inputs) * (1 + gain) + shift)
        for layer in self.layers:
            pairs = pairs + silu(layer(pairs))
        return pad(3 * self.head(torch.cat([pairs, pair_inputs], -1))[..., 0], (1, 0))

    def decide_in_rounds(self, view: TaskView, allowed: Tensor | None, samples: bool) -> Decisions:
        """The likeliest or the sampled choices, with leading axes (batch, rounds, n)."""
        assert allowed is not None
        users, has_task = _rounds_of(view)

        def of_rounds(values: Tensor) -> Tensor:
            return values[torch.arange(values.shape[0])[:, None, None], users]

        allowed, work = of_rounds(allowed), of_rounds(view.work)
        uploaded = arrived(of_rounds(view.upload)) * has_task[..., None]
        limits = of_rounds(torch.stack([view.deadline, view.local], 2) - view.upload[..., None])
        context = view.context()[:, None, None].expand(*users.shape, -1)
        undecided = _undecided(uploaded) / torch.ones_like(work).sum(3, keepdim=True)
        user_inputs = torch.cat([of_rounds(view.of_users()), context, undecided.log1p()], 3)

        numbers = torch.arange(allowed.shape[3])
        offsets = mask_logits(-_TIE * numbers.float().expand_as(allowed), allowed)
        if samples:  # the largest logit plus Gumbel noise is a sample of their softmax
            offsets = offsets - torch.empty_like(offsets).exponential_().log()
        given = self.read_user(user_inputs), of_rounds(view.of_pairs()), offsets, work, uploaded
        forecast, rounds = Forecast(view), []
        for embedded, known, offset, own, there, limit in zip(
            *(each.unbind(1) for each in (*given, limits)), strict=True
        ):
            pair_inputs = torch.cat([known, forecast.inputs(own, there, limit)], 3)
            logits = self.logits(embedded, pair_inputs)
            choices = (logits + offset).argmax(2)
            forecast.add(own * (choices[..., None] == numbers[1:]), there)
            rounds.append((choices, logits, pair_inputs))
        choices, logits, pair_inputs = (torch.stack(each, 1) for each in zip(*rounds, strict=True))
        return Decisions(users, has_task, choices, allowed, logits, user_inputs, pair_inputs)

    def act(self, seen: Tensor, allowed: Tensor | None) -> Tensor:
        return actions_of(self.decide_in_rounds(self.view(seen), allowed, False), seen.shape[1])


def actions_of(decisions: Decisions, num_users: int) -> Tensor:
    """The env's actions (batch, users), gathered from the decisions of all rounds."""
    choices = (decisions.choices * decisions.has_task).flatten(1)
    nobody = choices.new_zeros(choices.shape[0], num_users)
    return nobody.scatter_add(1, decisions.users.flatten(1), choices)


def _two_layers(inputs: int, width: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, outputs))


def _rounds_of(view: TaskView) -> tuple[Tensor, Tensor]:
    """The users of each round, (batch, rounds, n), and whether they have a task.

    They are sorted by the end of their upload, the largest task first, and assigned round-robin.
    So the tasks of one round, which do not see each other, mostly reach a server at unequal times.
    """
    keys = (view.upload + 1 / (1 + view.size)).where(view.has_task > 0.5, torch.inf)
    order, tasks = keys.sort(dim=1, stable=True).indices, view.has_task.sum(1)
    num_users = order.shape[1]
    per_round = (axis_length(tasks, num_users) + ROUNDS - 1) // ROUNDS
    rounds = axis_length(tasks.clamp(max=ROUNDS), ROUNDS)
    ranks = torch.arange(rounds)[:, None] + ROUNDS * torch.arange(per_round)
    return order[:, ranks.clamp(max=num_users - 1)], ranks < tasks[:, None, None]


def _undecided(uploaded: Tensor) -> Tensor:
    """The tasks of this and later rounds that arrive a slot before a task, with it, or after."""
    arrivals = uploaded - pad(uploaded[..., :-1], (1, 0))
    by_round = arrivals.sum(2, keepdim=True)
    later = pad(by_round.sum(1, keepdim=True) - by_round.cumsum(1) + by_round, (1, 1))
    shifted = later[..., :-2], later[..., 1:-1], later[..., 2:]
    return torch.stack([(arrivals * each).sum(3) for each in shifted], 3)
