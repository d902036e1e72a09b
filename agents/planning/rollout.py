"""Experience for the planning learner: twin envs, and several tries at each step."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...envs.simulation import Simulation
from ...problems import EnvConfig
from ..draws import EnvDraws
from ..tuning import Tuning
from .chances import Chances
from .network import PlanNetwork
from .view import View

_SETTINGS = 4  # side by side in a batch, where a run has ranges
_BOLDNESS = 2.0  # the temperature of the second twin's policy
_BEST, _PLAYED, _TRIED = 0, 1, slice(2, None)  # along the axis of tries


@dataclass
class Batch:
    """One step of n envs. Rows 2i and 2i + 1 are twins, and share row i of what has n / 2 rows."""

    outside: Tensor
    inside: Tensor
    tries: Tensor  # draws of `Chances`
    log_chances: Tensor  # (n, tries)
    advantages: Tensor  # (n, tries)
    basis: Tensor  # of what each twin's action left behind
    precision: Tensor  # (n / 2,): 1 over the likely size of the difference in its worth
    values: Tensor  # (n,): that worth, by the critic
    targets: Tensor  # (n,): and by what followed
    reward: float


class _Look(NamedTuple):
    """What the network makes of the present, with `actions` (n, 2 + tries, K) priced."""

    view: View
    outside: Tensor
    inside: Tensor
    chances: Chances
    tries: Tensor
    actions: Tensor
    outcomes: Tensor
    basis: Tensor
    prices: Tensor
    values: Tensor


class Twins:
    """Pairs of envs of one size. Twins share a seed, so they differ only by what they did.

    The first of each pair plays the most likely action, and the second a bold random one.

    Args:
        envs: draws settings around `own`, the run's env.
        place: (i, n) for the i-th of n groups, which takes the i-th smallest of n drawn settings.
            Together they follow the ranges, and always have both small and large ones.
    """

    def __init__(
        self,
        network: PlanNetwork,
        tuning: Tuning,
        envs: EnvDraws,
        own: EnvConfig,
        place: tuple[int, int],
    ) -> None:
        self._network, self._tuning, self._envs, self._place = network, tuning, envs, place
        self._size = tuning.streams * _links(own)
        self._start_episodes()

    def _start_episodes(self) -> None:
        index, count = self._place
        first = sorted((self._envs.config() for _ in range(count)), key=_links)[index]
        sizes = {key.name: first[key.name] for key in first.problem.keywords if key.shapes_spaces}
        streams = max(round(self._size / _links(first)), 1)
        others = min(_SETTINGS, streams) - 1 if self._envs.varies else 0
        configs = [first, *(self._envs.config(**sizes) for _ in range(others))]
        streams = round(streams / len(configs))
        self._simulations = [Simulation(config, 2 * streams) for config in configs]
        for simulation in self._simulations:
            simulation.reset([seed for seed in self._envs.seeds(streams) for _ in range(2)])
        self._steps_left = int(min(first.episode_length, self._network.view_type.settled_after))
        self._choices = first.problem.choices(first)
        nobody = np.zeros(first.num_users)
        self._action_type = first.problem.checked_actions(first, nobody, "", nobody.shape).dtype

    @torch.no_grad()
    def roll_out(self) -> list[Batch]:
        """Play `rollout_steps` steps, with new episodes where these end."""
        batches: list[Batch] = []
        while wanted := self._tuning.rollout_steps - len(batches):
            if not self._steps_left:
                self._start_episodes()
            steps = min(wanted, self._steps_left)
            batches += self._stretch(steps)
            self._steps_left -= steps
        return batches

    def _stretch(self, steps: int) -> list[Batch]:
        """Steps within one episode. Their targets are those of Q(lambda) for the best action."""
        batches, best = [], []
        for step in range(steps + 1):
            look = self._look(self._tuning.tries if step < steps else 0)
            best.append((look.outcomes + look.values)[:, _BEST] * look.view.unit)
            if step < steps:
                batches.append((self._play(look), look.view.unit))
        error: Tensor | float = 0.0
        for (batch, unit), following in zip(batches[::-1], best[:0:-1], strict=True):
            ahead = following + self._tuning.gae_lambda * error
            batch.targets += self._tuning.discount * ahead / unit
            error = (batch.targets - batch.values) * unit
        return [batch for batch, _ in batches]

    def _look(self, tries: int) -> _Look:
        network = self._network
        seen = torch.from_numpy(np.concatenate([each.observations for each in self._simulations]))
        view, shared = network.view(seen, self._choices), network.view(seen[::2], self._choices)
        outside, inside = shared.outside(), view.inside()
        embedded = network.embed(outside)
        chances = network.chances(embedded, inside)
        best = chances.best()
        played = best.clone()
        played[1::2] = chances.of_rows(slice(1, None, 2)).sample(1, _BOLDNESS)
        tried = chances.sample(tries)
        actions = chances.actions(torch.cat([best, played, tried], 1))

        rewards, left = [], []
        for simulation, part in self._share_out(actions):
            preview = simulation.preview(part)
            rewards.append(preview.reward.reshape(part.shape[:2]))
            left.append(view.carried(part, preview))
        earned, carried = (
            torch.from_numpy(np.concatenate(parts, dtype=np.float32)) for parts in (rewards, left)
        )
        outcomes = view.outcome(earned, carried) / view.unit[:, None]
        basis = shared.basis(carried.view(len(outside), -1, view.users))
        values, prices = network.values(embedded, basis)
        values = values.view_as(outcomes)
        return _Look(
            view, outside, inside, chances, tried, actions, outcomes, basis, prices, values
        )

    def _play(self, look: _Look) -> Batch:
        steps = [each.step(part) for each, part in self._share_out(look.actions[:, _PLAYED])]
        rewards = torch.from_numpy(np.concatenate([step.reward for step in steps])).float()
        basis = look.basis[:, :, _PLAYED :: look.actions.shape[1]].contiguous()
        apart = (basis[:, :, 0] - basis[:, :, 1]).square() * (1 + look.prices.square())
        return Batch(
            look.outside,
            look.inside,
            look.tries,
            look.chances.log_chances(look.tries),
            _advantages((look.outcomes + look.values)[:, _TRIED], len(steps)),
            basis,
            (0.3 + apart.sum((1, 2, 3))).rsqrt() * look.view.error_scale,
            look.values[:, _PLAYED],
            rewards / look.view.unit - look.outcomes[:, _PLAYED],
            rewards.mean().item(),
        )

    def _share_out(self, actions: Tensor) -> list[tuple[Simulation, np.ndarray]]:
        parts = np.split(actions.numpy().astype(self._action_type), len(self._simulations))
        return list(zip(self._simulations, parts, strict=True))


def _links(config: EnvConfig) -> int:
    return config.num_users * (config.choices - 1)


def _advantages(worths: Tensor, settings: int) -> Tensor:
    """Each try against its step's mean, scaled half by that step and half by its setting."""
    centred = (worths - worths.mean(1, keepdim=True)).unflatten(0, (settings, -1))
    spread = centred.square().mean(2, keepdim=True).sqrt()
    return (2 * centred / (spread + spread.mean(1, keepdim=True) + 1e-3)).flatten(0, 1)
