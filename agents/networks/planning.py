"""The policy and critic for problems in which an action shapes the next step.

It works on pairs of a server and a user, with the same weights for each, so it fits any number of
both. A trunk reads what actions cannot change. From that, the critic prices whatever an action
leaves behind, and further layers, which also see what is there now, choose the action.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from ..recipes import ViewName
from .base import Network
from .chances import Chances, Handovers
from .pairs import PairLayer, UserLayer
from .views import BacklogView, PlacementView, References, View

_VIEWS: dict[ViewName, type[View]] = {"backlogs": BacklogView, "placements": PlacementView}
_CROWDS = 4  # terms of the critic through which users' leftovers interact


class PlanNetwork(Network):
    """Equivariant in users and in servers.

    Args:
        references: the observation's features.
        hidden: equal widths, one for each layer. The first two fifths are the trunk.
        view: how it reads them.
    """

    def __init__(self, references: References, hidden: Sequence[int], view: ViewName) -> None:
        super().__init__()
        self._references, width = dict(references), hidden[0]
        self.view_type = _VIEWS[view]
        outside, inside, self._basis = self.view_type.sizes
        by_server = self.view_type is PlacementView
        layer = PairLayer if by_server else UserLayer
        self._chances: type[Chances] = Handovers if by_server else Chances
        layers = [layer(width) for _ in hidden]
        split = 2 * len(layers) // 5
        self.trunk, self.actor = nn.ModuleList(layers[:split]), nn.ModuleList(layers[split:])
        self.read_outside, self.read_inside = nn.Linear(outside, width), nn.Linear(inside, width)
        self.critic = nn.Linear(width, 1 + self._basis + 2 * _CROWDS)
        self.head = nn.Linear(width, self._chances.heads)
        with torch.no_grad():
            self.critic.weight *= 0.1
            self.head.weight *= 0.1

    def view(self, seen: Tensor) -> View:
        """Decode observations (batch, *observation_shape)."""
        pairs = seen.reshape(*seen.shape[:2], -1, len(self._references))
        return self.view_type(pairs.transpose(1, 2), self._references)

    def embed(self, outside: Tensor) -> Tensor:
        """The trunk: from `View.outside` to (batch, servers, users, width)."""
        pairs, everyone = self.read_outside(outside), torch.ones_like(outside[..., :1])
        for layer in self.trunk:
            pairs = layer(pairs, everyone)
        return pairs

    def chances(self, embedded: Tensor, inside: Tensor) -> Chances:
        """The policy. Each row of `embedded` may serve several consecutive rows of `inside`."""
        pairs = self.read_inside(inside).unflatten(0, (len(embedded), -1)) + embedded[:, None]
        pairs, present = pairs.flatten(0, 1), inside[..., :1]
        for layer in self.actor:
            pairs = layer(pairs, present)
        return self._chances(self.head(pairs), present[..., 0])

    def values(self, embedded: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        """The worth (batch, tries) of what tries leave behind, and the prices of `basis`.

        Both are in `View.unit`. Only differences between tries have a meaning.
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
        chances = self.chances(self.embed(view.outside()), view.inside())
        return chances.actions(chances.best())[:, 0]
