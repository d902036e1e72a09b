"""The policy and critic for problems in which an action affects the next step.

The network works on pairs of a server and a user, with the same weights for each, so it fits any
number of both. A trunk reads the exogenous features, which actions cannot change. From those, the
critic computes prices: the value of each unit of the post-decision state, such as a bit of backlog.
Further layers, which also see the current backlogs or VMs, choose the action.

An `ActionDistribution` turns the network's outputs into actions and their probabilities. A *draw*
(n, samples, size) records every random choice behind a sampled action.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, pad, softplus

from ...model.sharing import ServerModel
from ..recipes import ViewName
from .pairs import PairLayer, UserLayer
from .plain import Network
from .views import BacklogView, PlacementView, References, View

_VIEWS: dict[ViewName, type[View]] = {"backlogs": BacklogView, "placements": PlacementView}
_CROWDS = 4  # terms of the critic through which users' post-decision states interact


class ActionDistribution:
    """A distribution in which each user chooses independently, so that a draw is the action.

    Args:
        outputs: the policy's outputs, (n, servers, users, `heads`).
        present: (n, servers, users), the first feature of `View.inside`.
    """

    heads = 1

    def __init__(self, outputs: Tensor, present: Tensor) -> None:
        self._outputs, self.present = outputs, present
        self.logits = pad(2 * outputs[..., 0], (0, 0, 1, 0))  # (n, choices, users); 0 is no VM
        self.logs = self.logits.log_softmax(1)

    def of_rows(self, rows: slice) -> "ActionDistribution":
        """The distribution for a slice of the n envs."""
        return type(self)(self._outputs[rows], self.present[rows])

    def best(self) -> Tensor:
        """One draw, in which each choice is the most likely."""
        return self.logits.max(1, keepdim=True).indices

    def sample(self, samples: int, temperature: float = 1.0) -> Tensor:
        """Random draws. A temperature above 1 makes them more varied."""
        below = (self.logits / temperature).softmax(1)[:, :-1, None].cumsum(1)
        return (torch.rand(len(below), 1, samples, below.shape[3]) > below).sum(1)

    def actions(self, draws: Tensor) -> Tensor:
        """The env's actions (n, samples, users) that the draws result in."""
        return draws

    def log_probs(self, draws: Tensor) -> Tensor:
        """The log probabilities of the draws, (n, samples)."""
        return self.logs.gather(1, draws).sum(2)

    def entropy_term(self, draws: Tensor) -> Tensor:
        """The term that the entropy bonus multiplies, here the mean entropy of an action."""
        return self.entropies().sum(1).mean()

    def mean_squared_logit(self) -> Tensor:
        """The term that the logit penalty multiplies."""
        return self.logits.square().mean()

    def entropies(self) -> Tensor:
        """The entropy of each user's choice, (n, users)."""
        return -(self.logs.exp() * self.logs).sum(1)

    def halves(self, draws: Tensor) -> tuple[Tensor, Tensor]:
        """The first and the second choices, of draws that contain two."""
        users = self.present.shape[2]
        return draws[..., :users], draws[..., users:]


def stayed_where_others_came(placements: Tensor, present: Tensor) -> Tensor:
    """Who keeps a VM on a server that has gained users, for `placements` (n, samples, users)."""
    hosts = pad(present, (0, 0, 1, 0)).max(1, keepdim=True).indices.expand_as(placements)
    ones = torch.ones_like(placements)
    gained = placements.new_zeros(*placements.shape[:2], 1 + present.shape[1])
    gained = gained.scatter_add(2, placements, ones).scatter_add(2, hosts, -ones)
    return (placements == hosts) & (placements > 0) & (gained.gather(2, placements) > 0)


class MakeWayDistribution(ActionDistribution):
    """Users choose servers. Then, where a server has gained users, those who stayed may make way.

    Without the second choice a VM could not stop just when another starts in its place. A draw
    contains the first choices, and then the second: 1 to make way, -1 not to, and 0 if not asked.
    """

    heads = 2

    def __init__(self, outputs: Tensor, present: Tensor) -> None:
        super().__init__(outputs, present)
        self._way = (2 * outputs[..., 1] * present).sum(1, keepdim=True)  # the logit of making way

    def best(self) -> Tensor:
        """One draw, in which each choice is the most likely."""
        return self._then(super().best(), self._way > 0)

    def sample(self, samples: int, temperature: float = 1.0) -> Tensor:
        """Random draws. A temperature above 1 makes them more varied."""
        first = super().sample(samples, temperature)
        return self._then(first, torch.rand(first.shape) < (self._way / temperature).sigmoid())

    def actions(self, draws: Tensor) -> Tensor:
        """The placements (n, samples, users) that the draws result in."""
        first, second = self.halves(draws)
        return first * (second < 1)

    def log_probs(self, draws: Tensor) -> Tensor:
        """The log probabilities of the draws, (n, samples)."""
        first, second = self.halves(draws)
        made_way, stayed = (second > 0).float(), (second < 0).float()
        logs = made_way @ logsigmoid(self._way).mT + stayed @ logsigmoid(-self._way).mT
        return super().log_probs(first) + logs[..., 0]

    def entropy_term(self, draws: Tensor) -> Tensor:
        """The log of 1 plus the entropy.

        With many users the entropy itself would outweigh the scaled advantages, and keep the
        policy random.
        """
        asked = self.halves(draws)[1].abs().float().mean(1, keepdim=True)
        second = -sum(way.sigmoid() * logsigmoid(way) for way in (self._way, -self._way))
        return (self.entropies().sum(1) + (asked * second).sum((1, 2))).log1p().mean()

    def mean_squared_logit(self) -> Tensor:
        """The term that the logit penalty multiplies, summed over both choices."""
        return super().mean_squared_logit() + self._way.square().mean()

    def _then(self, first: Tensor, willing: Tensor) -> Tensor:
        asked = stayed_where_others_came(first, self.present)
        return torch.cat([first, asked * (2 * willing - 1)], 2)


class PlanNetwork(Network):
    """A policy and a critic of post-decision states, equivariant in users and in servers.

    With several servers, new runs get a `RefinementNetwork` instead.

    Args:
        references: the name and reference value of each of the observation's features.
        hidden: equal widths, one for each layer. The first two fifths are the trunk.
        view: the name of the `View` that decodes the observation.
        server: the server model that the run trains on.
    """

    def __init__(
        self, references: References, hidden: Sequence[int], view: ViewName, server: ServerModel
    ) -> None:
        super().__init__()
        self._server = server
        self._references, width = dict(references), hidden[0]
        self.view_type = _VIEWS[view]
        outside, inside, self._basis = self.view_type.sizes
        by_server = self.view_type is PlacementView
        layer = PairLayer if by_server else UserLayer
        self._distribution_type: type[ActionDistribution] = (
            MakeWayDistribution if by_server else ActionDistribution
        )
        layers = [layer(width) for _ in hidden]
        split = 2 * len(layers) // 5
        self.trunk, self.actor = nn.ModuleList(layers[:split]), nn.ModuleList(layers[split:])
        self.read_outside, self.read_inside = nn.Linear(outside, width), nn.Linear(inside, width)
        self.critic = nn.Linear(width, 1 + self._basis + 2 * _CROWDS)
        self.head = nn.Linear(width, self._distribution_type.heads)
        with torch.no_grad():
            self.critic.weight *= 0.1
            self.head.weight *= 0.1

    def view(self, seen: Tensor) -> View:
        """Decode observations (batch, *observation_shape)."""
        pairs = seen.reshape(*seen.shape[:2], -1, len(self._references))
        return self.view_type(pairs.transpose(1, 2), self._references, self._server)

    def embed(self, outside: Tensor) -> Tensor:
        """The trunk: from `View.outside` to (batch, servers, users, width)."""
        pairs, everyone = self.read_outside(outside), torch.ones_like(outside[..., :1])
        for layer in self.trunk:
            pairs = layer(pairs, everyone)
        return pairs

    def distribution(self, embedded: Tensor, inside: Tensor) -> ActionDistribution:
        """The policy. Each row of `embedded` may serve several consecutive rows of `inside`."""
        pairs = self.read_inside(inside).unflatten(0, (embedded.shape[0], -1)) + embedded[:, None]
        pairs, present = pairs.flatten(0, 1), inside[..., :1]
        for layer in self.actor:
            pairs = layer(pairs, present)
        return self._distribution_type(self.head(pairs), present[..., 0])

    def values(self, embedded: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        """The sampled actions' post-decision values (batch, samples), and the prices of `basis`.

        Both are in `View.unit`. Only differences between samples have a meaning.
        """
        shared, own, slopes, offsets = self.critic(embedded).split(
            [1, self._basis, _CROWDS, _CROWDS], -1
        )
        prices = (shared + own).clamp(-6, 6).sinh()
        slopes = slopes[..., None, :].expand(*prices.shape, -1)
        sums = basis.flatten(3) @ torch.cat([prices[..., None], slopes], -1).flatten(2, 3)
        crowding = softplus(sums[..., 1:] + offsets.sum(2, keepdim=True), beta=0.5)
        return (sums[..., 0] - crowding.sum(-1)).sum(1), prices

    def act(self, seen: Tensor, allowed: Tensor | None) -> Tensor:
        view = self.view(seen)
        distribution = self.distribution(self.embed(view.outside()), view.inside())
        return distribution.actions(distribution.best())[:, 0]
