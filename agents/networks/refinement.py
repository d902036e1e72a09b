"""The policy and critic for several servers, with the same weights for each server and user.

The critic estimates the value of each running VM. The policy then improves a placement by iterative
refinement. It starts from the last slot's placement, and revises the current one in a fixed number
of rounds that share their weights.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...model.sharing import ServerModel
from .moves import CROWDS, Moves, Prices
from .pairs import PairLayer
from .plain import Network
from .planning import ActionDistribution, stayed_where_others_came
from .views import PlacementView, References, hosting, stacked

ROUNDS = 4
_STAY_BIASES = (1.0, 0.4)  # added to the logit of staying, at the first choice and the second


class ChooseAgainDistribution(ActionDistribution):
    """Users choose servers. Then, where a server has gained users, those who stayed choose again.

    So one user's choice can set off an exchange, which two independent choices would seldom find.
    A draw contains the first choices, and then the second, with -1 for those who were not asked.
    """

    heads = 2

    def __init__(self, outputs: Tensor, present: Tensor) -> None:
        super().__init__(outputs, present)
        self._again = ActionDistribution(outputs[..., 1:], present)

    def best(self) -> Tensor:
        """One draw, in which each choice is the most likely."""
        return self._then(super().best(), self._again.best())

    def sample(self, samples: int, temperature: float = 1.0) -> Tensor:
        """Random draws. A temperature above 1 makes them more varied."""
        first = super().sample(samples, temperature)
        return self._then(first, self._again.sample(samples, temperature))

    def actions(self, draws: Tensor) -> Tensor:
        """The placements (n, samples, users) that the draws result in."""
        first, second = self.halves(draws)
        return first.where(second < 0, second)

    def log_probs(self, draws: Tensor) -> Tensor:
        """The log probabilities of the draws, (n, samples)."""
        first, second = self.halves(draws)
        logs = self._again.logs.gather(1, second.clamp(min=0)) * (second >= 0)
        return super().log_probs(first) + logs.sum(2)

    def entropy_term(self, draws: Tensor) -> Tensor:
        """The log of 1 plus the entropy. With many users, plain entropy keeps the policy random."""
        asked = (self.halves(draws)[1] >= 0).float().mean(1)
        return (self.entropies() + asked * self._again.entropies()).sum(1).log1p().mean()

    def mean_squared_logit(self) -> Tensor:
        """The term that the logit penalty multiplies, summed over both choices."""
        return super().mean_squared_logit() + self._again.mean_squared_logit()

    def _then(self, first: Tensor, second: Tensor) -> Tensor:
        asked = stayed_where_others_came(first, self.present)
        return torch.cat([first, second.where(asked, -1)], 2)


class Round(NamedTuple):
    """One refinement round.

    It has the `moves` from the current placement, the policy's `inputs` that describe them, and the
    `distribution` of the next placement.
    """

    moves: Moves
    inputs: Tensor
    distribution: ActionDistribution

    def best(self) -> Tensor:
        """The most likely placement, (batch, 1, users)."""
        return self.distribution.actions(self.distribution.best())


class RefinementNetwork(Network):
    """Places users by iterative refinement. Equivariant in users and servers, except for ties.

    Args:
        references: the name and reference value of each of the observation's features.
        hidden: equal widths, one for each layer. The last two fifths are the policy's, at half
            that width, and the others the critic's.
        server: the server model that the run trains on.
    """

    view_type = PlacementView

    def __init__(self, references: References, hidden: Sequence[int], server: ServerModel) -> None:
        super().__init__()
        self._server = server
        self._references, wide, narrow = dict(references), hidden[0], (hidden[0] + 1) // 2
        policy_layers = 2 * len(hidden) // 5
        self.read_outside = nn.Linear(PlacementView.sizes[0] + 2, wide)
        self.trunk = nn.ModuleList(PairLayer(wide) for _ in hidden[policy_layers:])
        self.critic = nn.Linear(wide, 1 + 2 * CROWDS)
        self.read_trunk = nn.Linear(wide, narrow, bias=False)
        self.read_moves = nn.Linear(Moves.features, narrow)
        self.actor = nn.ModuleList(PairLayer(narrow) for _ in hidden[:policy_layers])
        self.head = nn.Linear(narrow, ChooseAgainDistribution.heads)
        with torch.no_grad():
            for layer in (self.critic, self.read_trunk, self.head):
                layer.weight *= 0.1

    def view(self, seen: Tensor) -> PlacementView:
        """Decode observations (batch, users, servers, features)."""
        return PlacementView(seen.transpose(1, 2), self._references, self._server)

    def outside(self, view: PlacementView) -> Tensor:
        """The critic's inputs. They leave out the running VMs, which it would overrate."""
        service = 4 * view.seen["service_rate"]
        relative = [service - service.mean(axis, keepdim=True) for axis in (1, 2)]
        return torch.cat([view.outside(), stacked(relative)], -1)

    def run_critic(self, view: PlacementView, outside: Tensor) -> tuple[Prices, Tensor]:
        """The critic's prices, and the context that it gives the policy."""
        pairs, everyone = self.read_outside(outside), torch.ones_like(outside[..., :1])
        for layer in self.trunk:
            pairs = layer(pairs, everyone)
        return Prices(view, self.critic(pairs)), self.read_trunk(pairs.detach())

    def distribution(self, context: Tensor, inputs: Tensor) -> ActionDistribution:
        """The distribution of the next placement, from the `inputs` of the current `Moves`."""
        pairs, current = self.read_moves(inputs) + context, inputs[..., :1]
        for layer in self.actor:
            pairs = layer(pairs, current)
        bias = (current + current.amax(1, keepdim=True) - 1) * torch.tensor(_STAY_BIASES)
        return ChooseAgainDistribution(self.head(pairs) + bias, current[..., 0])

    def rounds(self, view: PlacementView, prices: Prices, context: Tensor) -> list[Round]:
        """Run the refinement rounds. Each starts from the likeliest placement of the one before."""
        rounds: list[Round] = []
        current = view.seen["hosted"]
        for _ in range(ROUNDS):
            if rounds:
                current = hosting(rounds[-1].best(), view.servers)[:, :, 0]
            moves = Moves(view, prices, current)
            inputs = moves.inputs()
            rounds.append(Round(moves, inputs, self.distribution(context, inputs)))
        return rounds

    def act(self, seen: Tensor, allowed: Tensor | None) -> Tensor:
        view = self.view(seen)
        return self.rounds(view, *self.run_critic(view, self.outside(view)))[-1].best()[:, 0]
