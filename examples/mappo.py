"""MAPPO on the network, with TorchRL: one actor that all users share, and a critic that sees all.

Needs `pip install torchrl pettingzoo`. Run it as `python mappo.py [MINUTES]`, by default for 10.
"""

import sys
import time

import numpy as np
import torch
from tensordict.nn import TensorDictModule
from torch import nn
from torchrl.envs import PettingZooWrapper, RewardScaling, SerialEnv, TransformedEnv
from torchrl.modules import MLP, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss, ValueEstimators

import mec_gym
from mec_gym.multi_agent import parallel_env

ENV, COPIES, EPISODE_LENGTH = "MecNetwork-v0", 8, 100
LEARNING_RATE, EPOCHS, BATCH = 2e-3, 6, 200
DISCOUNT, GAE_LAMBDA = 0.95, 0.8  # starting a VM pays off only after several slots


def new_env() -> TransformedEnv:
    """The env with all users as one group. Each gets the team's reward, scaled to be about 1."""
    users = parallel_env(ENV, episode_length=EPISODE_LENGTH)
    env = PettingZooWrapper(users, return_state=True, group_map={"user": users.possible_agents})
    return TransformedEnv(env, RewardScaling(0.0, 1 - DISCOUNT, in_keys=[("user", "reward")]))


class Critic(nn.Module):
    """The team's value, from the mean of an embedding of each user's part of the state."""

    def __init__(self, users: int, size: int) -> None:
        super().__init__()
        self.users = users
        self.each = MLP(size // users, 64, num_cells=[64], activation_class=nn.SiLU)
        self.team = MLP(64, 1, num_cells=[64], activation_class=nn.SiLU)

    def forward(self, state: torch.Tensor) -> torch.Tensor:
        """The same value for each user: (..., users, 1)."""
        value = self.team(self.each(state.unflatten(-1, (self.users, -1))).mean(-2, keepdim=True))
        return value.expand(*value.shape[:-2], self.users, 1)


def train(minutes: float, seed: int = 0) -> nn.Module:
    """Train and return the actor, which maps one user's observation to a logit for each choice."""
    torch.manual_seed(seed)
    envs = SerialEnv(COPIES, new_env)
    envs.set_seed(seed)
    users, features = envs.observation_spec["user", "observation"].shape[1:]
    choices = envs.full_action_spec["user", "action"].n
    network = MLP(features, choices, num_cells=[64, 64], activation_class=nn.SiLU)
    actor = ProbabilisticActor(
        TensorDictModule(network, [("user", "observation")], [("user", "logits")]),
        in_keys=[("user", "logits")],
        out_keys=[("user", "action")],
        distribution_class=torch.distributions.Categorical,
        default_interaction_type="random",
        return_log_prob=True,
    )
    critic = Critic(users, envs.observation_spec["state"].shape[-1])
    loss = ClipPPOLoss(
        actor,
        TensorDictModule(critic, ["state"], [("user", "value")]),
        entropy_coeff=0.003,
        normalize_advantage=True,
        normalize_advantage_exclude_dims=(-2,),
    )
    names = ("reward", "action", "value", "done", "terminated")
    loss.set_keys(**{name: ("user", name) for name in names})
    loss.make_value_estimator(ValueEstimators.GAE, gamma=DISCOUNT, lmbda=GAE_LAMBDA)
    optimizer = torch.optim.Adam(loss.parameters())

    start = time.monotonic()
    while (done := (time.monotonic() - start) / (60 * minutes)) < 1:
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - done)
        with torch.no_grad():
            steps = loss.value_estimator(envs.rollout(EPISODE_LENGTH, actor)).reshape(-1)
        for _ in range(EPOCHS):
            for rows in torch.randperm(len(steps)).split(BATCH):
                parts = loss(steps[rows])
                optimizer.zero_grad()
                (parts["loss_objective"] + parts["loss_critic"] + parts["loss_entropy"]).backward()
                nn.utils.clip_grad_norm_(loss.parameters(), 1.0)
                optimizer.step()
        reward = steps["next", "user", "reward"].mean() / (1 - DISCOUNT)
        print(f"\r{done:4.0%} done, mean reward {reward:.3f}", end="", file=sys.stderr)
    print(file=sys.stderr)
    return network


def main(minutes: float = 10, episodes: int | None = None) -> None:
    """Train, and score the actor beside three rules that see all users."""
    torch.set_num_threads(1)
    network = train(minutes)

    def mappo(observation: np.ndarray) -> torch.Tensor:
        return network(torch.as_tensor(observation)).argmax()

    policies = [mappo, "hysteresis", "myopic_network", "nearest_server"]
    print(mec_gym.compare(policies, ENV, takes="user", episodes=episodes, progress=True))


if __name__ == "__main__":
    main(*map(float, sys.argv[1:2]))
