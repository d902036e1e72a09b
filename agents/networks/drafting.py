"""The policy and critic for several servers, with the same weights for each server and user.

The critic puts prices on running VMs. The policy then revises a draft, which starts as the last
placement, in a fixed number of rounds that share their weights.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...model.sharing import ServerModel
from .moves import CROWDS, Moves, Prices
from .pairs import PairLayer
from .plain import Network
from .planning import Chances, stayed_where_others_came
from .views import PlacementView, References, hosting, stacked

ROUNDS = 4
_LEADS = (1.0, 0.4)  # of staying put in a new network, at the first choice and the second


class Relays(Chances):
    """Users choose servers. Then, where a server has gained users, those who stayed choose again.

    So one user's choice can set off an exchange, which two independent choices would seldom find.
    A draw holds the first choices, and then the second, with -1 for those who were not asked.
    """

    heads = 2

    def __init__(self, outputs: Tensor, present: Tensor) -> None:
        super().__init__(outputs, present)
        self._again = Chances(outputs[..., 1:], present)

    def best(self) -> Tensor:
        """One draw, in which each choice is the most likely."""
        return self._then(super().best(), self._again.best())

    def sample(self, tries: int, temperature: float = 1.0) -> Tensor:
        """Random draws. A temperature above 1 makes them bolder."""
        first = super().sample(tries, temperature)
        return self._then(first, self._again.sample(tries, temperature))

    def actions(self, draws: Tensor) -> Tensor:
        """The placements, (n, tries, users)."""
        first, second = self.halves(draws)
        return first.where(second < 0, second)

    def log_chances(self, draws: Tensor) -> Tensor:
        """Shape (n, tries)."""
        first, second = self.halves(draws)
        logs = self._again.logs.gather(1, second.clamp(min=0)) * (second >= 0)
        return super().log_chances(first) + logs.sum(2)

    def doubt(self, draws: Tensor) -> Tensor:
        """The log of 1 plus the entropy, which itself would keep a large network random."""
        asked = (self.halves(draws)[1] >= 0).float().mean(1)
        return (self.entropies() + asked * self._again.entropies()).sum(1).log1p().mean()

    def certainty(self) -> Tensor:
        """What the logit penalty weighs on."""
        return super().certainty() + self._again.certainty()

    def _then(self, first: Tensor, second: Tensor) -> Tensor:
        asked = stayed_where_others_came(first, self.present)
        return torch.cat([first, second.where(asked, -1)], 2)


class Round(NamedTuple):
    """One revision: the `moves` from its draft, their `inputs`, and the `chances` of the next."""

    moves: Moves
    inputs: Tensor
    chances: Chances

    def best(self) -> Tensor:
        """The most likely placement, (batch, 1, users)."""
        return self.chances.actions(self.chances.best())


class DraftNetwork(Network):
    """Equivariant in users and in servers, but for ties.

    Args:
        references: the observation's features.
        hidden: equal widths, one for each layer. The last two fifths are the policy's, at half
            that width, and the others the critic's.
        server: the model that the run trains on.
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
        self.head = nn.Linear(narrow, Relays.heads)
        with torch.no_grad():
            for layer in (self.critic, self.read_trunk, self.head):
                layer.weight *= 0.1

    def view(self, seen: Tensor) -> PlacementView:
        """Decode observations (batch, users, servers, features)."""
        return PlacementView(seen.transpose(1, 2), self._references, self._server)

    def outside(self, view: PlacementView) -> Tensor:
        """What the critic reads. It never sees the running VMs, or it would overrate them."""
        service = 4 * view.seen["service_rate"]
        relative = [service - service.mean(axis, keepdim=True) for axis in (1, 2)]
        return torch.cat([view.outside(), stacked(relative)], -1)

    def appraise(self, view: PlacementView, outside: Tensor) -> tuple[Prices, Tensor]:
        """The critic's prices, and the context that it gives the policy."""
        pairs, everyone = self.read_outside(outside), torch.ones_like(outside[..., :1])
        for layer in self.trunk:
            pairs = layer(pairs, everyone)
        return Prices(view, self.critic(pairs)), self.read_trunk(pairs.detach())

    def chances(self, context: Tensor, inputs: Tensor) -> Chances:
        """The policy's revision of a draft, given the `inputs` of its `Moves`."""
        pairs, draft = self.read_moves(inputs) + context, inputs[..., :1]
        for layer in self.actor:
            pairs = layer(pairs, draft)
        lead = (draft + draft.amax(1, keepdim=True) - 1) * torch.tensor(_LEADS)
        return Relays(self.head(pairs) + lead, draft[..., 0])

    def rounds(self, view: PlacementView, prices: Prices, context: Tensor) -> list[Round]:
        """Each takes the most likely placement of the one before as its draft."""
        rounds: list[Round] = []
        draft = view.seen["hosted"]
        for _ in range(ROUNDS):
            if rounds:
                draft = hosting(rounds[-1].best(), view.servers)[:, :, 0]
            moves = Moves(view, prices, draft)
            inputs = moves.inputs()
            rounds.append(Round(moves, inputs, self.chances(context, inputs)))
        return rounds

    def act(self, seen: Tensor, allowed: Tensor | None) -> Tensor:
        view = self.view(seen)
        return self.rounds(view, *self.appraise(view, self.outside(view)))[-1].best()[:, 0]
