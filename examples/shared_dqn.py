"""Tasks, with a deep Q-network (DQN) that all users share. Each decides alone, for its own cost.

It is a double and dueling DQN, as in the paper of Tang and Wong, but without their LSTM.
Needs the extras "train" and "pettingzoo". Run `python shared_dqn.py [MINUTES]`, by default for 5.
"""

import copy
import sys
import time

import numpy as np
import torch
from pettingzoo import ParallelEnv
from torch import Tensor, nn

import mec_gym
from mec_gym.multi_agent import parallel_env

ENV = "MecTasks-v0"
LEARNING_RATE, BATCH = 2e-3, 512
UPDATES, MEMORY = 20, 50  # gradient steps per episode, and episodes in the replay memory
DISCOUNT, TARGET_RATE = 0.9, 0.02
RETURN_STEPS = 10  # a task's deadline, so that a target includes the whole cost of the choice
# Users who all took their best action would all pick the same server. So they sample from a
# softmax of the Q-values, in training and after it. Its temperature is in slots of delay.
FIRST_TEMPERATURE, LAST_TEMPERATURE = 2.0, 0.1


class QNetwork(nn.Module):
    """Q-values of one user's actions, in slots. All servers share the same weights."""

    def __init__(self, typical: Tensor, servers: int) -> None:
        super().__init__()
        self.servers = servers
        inputs = self.by_server(typical).flatten(0, -2)
        self.mean, self.deviation = inputs.mean(0), inputs.std(0).clamp(min=0.02)
        self.each = nn.Sequential(nn.Linear(len(self.mean), 64), nn.SiLU())
        self.user = nn.Sequential(nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 3))
        self.server = nn.Linear(64, 1)

    def by_server(self, observations: Tensor) -> Tensor:
        """Each server's features and the tasks that it was last sent, as (..., servers, n)."""
        features, sent = observations.tensor_split([-self.servers], -1)
        return torch.cat([features.unflatten(-1, (self.servers, -1)), sent[..., None]], -1)

    def forward(self, observations: Tensor, masks: Tensor) -> Tensor:
        """The state's value plus each action's advantage, or -inf where the mask forbids it."""
        servers = self.each((self.by_server(observations) - self.mean) / self.deviation)
        value, local, remote = self.user(servers.mean(-2)).split(1, -1)
        advantages = torch.cat([local, remote + self.server(servers)[..., 0]], -1)
        return (10 * value + advantages).where(masks, -torch.inf)

    @torch.no_grad()
    def act(self, observations: Tensor, masks: Tensor, temperature: float) -> Tensor:
        """A sample from the softmax of the Q-values."""
        logits = self(observations, masks) / temperature
        return torch.distributions.Categorical(logits=logits, validate_args=False).sample()


def play(env: ParallelEnv, network: QNetwork | None, temperature: float) -> list[Tensor]:
    """One episode's observations, masks, actions and rewards, each as (steps, users, ...)."""
    observations, infos = env.reset()
    steps, users = [], env.possible_agents
    while env.agents:
        seen = torch.as_tensor(np.array([observations[user] for user in users]))
        masks = torch.as_tensor(np.array([infos[user]["action_mask"] for user in users])) > 0
        if network:
            actions = network.act(seen, masks, temperature)
        else:
            actions = masks.float().multinomial(1)[:, 0]
        observations, rewards, _, _, infos = env.step(
            dict(zip(users, actions.tolist(), strict=True))
        )
        in_slots = len(users) * torch.tensor([rewards[user] for user in users])
        steps.append((seen, masks, actions, in_slots))
    return [torch.stack(each) for each in zip(*steps, strict=True)]


def loss_on(memory: list[Tensor], network: QNetwork, target: QNetwork) -> Tensor:
    """The squared n-step error of double Q-learning, on random steps of random users."""
    seen, masks, actions, rewards = memory
    episodes, steps, users = actions.shape
    episode, user = torch.randint(episodes, (BATCH,)), torch.randint(users, (BATCH,))
    # The last steps are left out, because no tasks arrive there and a user cannot see that.
    step, ahead = torch.randint(steps - 2 * RETURN_STEPS, (BATCH,)), torch.arange(RETURN_STEPS)
    now, later = (episode, step, user), (episode, step + RETURN_STEPS, user)
    with torch.no_grad():
        best = network(seen[later], masks[later]).argmax(1, keepdim=True)
        rest = target(seen[later], masks[later]).gather(1, best)[:, 0]
        earned = rewards[episode[:, None], step[:, None] + ahead, user[:, None]] @ DISCOUNT**ahead
    values = network(seen[now], masks[now]).gather(1, actions[now][:, None])[:, 0]
    return nn.functional.mse_loss(values, earned + DISCOUNT**RETURN_STEPS * rest)


def train(minutes: float, seed: int = 0) -> QNetwork:
    """Play an episode, learn from the replay memory, and repeat."""
    torch.manual_seed(seed)
    env = parallel_env(ENV, rewards="own")
    env.reset(seed=seed)
    first = play(env, None, 0.0)
    memory = [torch.stack([each] * MEMORY) for each in first]
    network = QNetwork(first[0], env.num_servers)
    target, optimizer = copy.deepcopy(network), torch.optim.Adam(network.parameters(), fused=True)

    start, episode = time.monotonic(), 0
    while (done := (time.monotonic() - start) / (60 * minutes)) < 1:
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - done)
        temperature = FIRST_TEMPERATURE * (LAST_TEMPERATURE / FIRST_TEMPERATURE) ** done
        played = play(env, network, temperature)
        for stored, new in zip(memory, played, strict=True):
            stored[episode % MEMORY] = new
        for _ in range(UPDATES):
            optimizer.zero_grad()
            loss_on(memory, network, target).backward()
            optimizer.step()
            for slow, fast in zip(target.parameters(), network.parameters(), strict=True):
                slow.data.lerp_(fast.data, TARGET_RATE)
        episode += 1
        print(f"\r{done:4.0%} done, mean reward {played[3].mean():.3f}", end="", file=sys.stderr)
    print(file=sys.stderr)
    return network


def main(minutes: float = 5, episodes: int | None = None, seed: int = 0) -> None:
    """Train, and score the network beside policies that see all users."""
    torch.set_num_threads(1)
    network = train(minutes, seed)

    def shared_dqn(observation: np.ndarray, action_masks: np.ndarray) -> Tensor:
        seen, masks = torch.as_tensor(observation), torch.as_tensor(action_masks)
        return network.act(seen, masks, LAST_TEMPERATURE) if masks[1:].any() else torch.tensor(0)

    policies = [shared_dqn, "pretrained", "least_added_cost", "earliest_finish", "random"]
    print(mec_gym.compare(policies, ENV, takes="user", episodes=episodes, progress=True))


if __name__ == "__main__":
    main(*map(float, sys.argv[1:2]))
