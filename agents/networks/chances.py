"""From a network's outputs to actions and their probabilities.

A *draw* (n, tries, size) records every random choice behind an action.
"""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad


class Chances:
    """Each user chooses for itself, and a draw is the action.

    Args:
        outputs: (n, servers, users, `heads`).
        present: (n, servers, users), the first of `View.inside`.
    """

    heads = 1

    def __init__(self, outputs: Tensor, present: Tensor) -> None:
        self._given = outputs, present
        self.logits = pad(2 * outputs[..., 0], (0, 0, 1, 0))  # (n, choices, users); 0 is no VM
        self._logs = self.logits.log_softmax(1)

    def of_rows(self, rows: slice) -> "Chances":
        """The same for some of the n envs."""
        return type(self)(*(each[rows] for each in self._given))

    def best(self) -> Tensor:
        """One draw, in which each choice is the most likely."""
        return self.logits.max(1, keepdim=True).indices

    def sample(self, tries: int, temperature: float = 1.0) -> Tensor:
        """Random draws. A temperature above 1 makes them bolder."""
        below = (self.logits / temperature).softmax(1)[:, :-1, None].cumsum(1)
        return (torch.rand(len(below), 1, tries, below.shape[3]) > below).sum(1)

    def actions(self, draws: Tensor) -> Tensor:
        """What the env is given, (n, tries, users)."""
        return draws

    def log_chances(self, draws: Tensor) -> Tensor:
        """Shape (n, tries)."""
        return self._logs.gather(1, draws).sum(2)

    def doubt(self, draws: Tensor) -> Tensor:
        """What the entropy bonus rewards: here the mean entropy of an action."""
        return self._entropies().mean()

    def certainty(self) -> Tensor:
        """What the logit penalty weighs on."""
        return self.logits.square().mean()

    def _entropies(self) -> Tensor:
        return -(self._logs.exp() * self._logs).sum((1, 2))


class Handovers(Chances):
    """Users choose servers. Then, where a server has gained users, those who stayed may make way.

    Without the second choice a VM could not stop just when another starts in its place. A draw
    holds the first choices, and then the second: 1 to make way, -1 not to, and 0 if not asked.
    """

    heads = 2

    def __init__(self, outputs: Tensor, present: Tensor) -> None:
        super().__init__(outputs, present)
        self._way = (2 * outputs[..., 1] * present).sum(1, keepdim=True)  # the logit of making way
        self._hosts = pad(present, (0, 0, 1, 0)).max(1, keepdim=True).indices

    def best(self) -> Tensor:
        """One draw, in which each choice is the most likely."""
        return self._then(super().best(), self._way > 0)

    def sample(self, tries: int, temperature: float = 1.0) -> Tensor:
        """Random draws. A temperature above 1 makes them bolder."""
        first = super().sample(tries, temperature)
        return self._then(first, torch.rand(first.shape) < (self._way / temperature).sigmoid())

    def actions(self, draws: Tensor) -> Tensor:
        """The placements, (n, tries, users)."""
        first, second = draws.chunk(2, 2)
        return first * (second < 1)

    def log_chances(self, draws: Tensor) -> Tensor:
        """Shape (n, tries)."""
        first, second = draws.chunk(2, 2)
        made_way, stayed = (second > 0).float(), (second < 0).float()
        logs = made_way @ logsigmoid(self._way).mT + stayed @ logsigmoid(-self._way).mT
        return super().log_chances(first) + logs[..., 0]

    def doubt(self, draws: Tensor) -> Tensor:
        """The log of 1 plus the entropy.

        In a large network the entropy itself would outweigh the scaled advantages, and keep the
        policy random.
        """
        asked = draws.chunk(2, 2)[1].abs().float().mean(1, keepdim=True)
        second = -sum(way.sigmoid() * logsigmoid(way) for way in (self._way, -self._way))
        return (self._entropies() + (asked * second).sum((1, 2))).log1p().mean()

    def certainty(self) -> Tensor:
        """What the logit penalty weighs on."""
        return super().certainty() + self._way.square().mean()

    def _then(self, first: Tensor, willing: Tensor) -> Tensor:
        hosts, ones = self._hosts.expand_as(first), torch.ones_like(first)
        gained = first.new_zeros(*first.shape[:2], self.logits.shape[1])
        gained.scatter_add_(2, first, ones).scatter_add_(2, hosts, -ones)
        asked = (first == hosts) & (first > 0) & (gained.gather(2, first) > 0)
        return torch.cat([first, asked * (2 * willing - 1)], 2)
