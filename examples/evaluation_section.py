"""A paper's whole evaluation section: two learners of your own, compared with two baselines.

Needs mec-gym's extra `train`, and about half an hour on one core. It writes the tables, the plots
with their captions, and BibTeX to evaluation/users and evaluation/bandwidth. An analysis of the
mistakes of one model go to evaluation/why.
"""

import sys
from pathlib import Path

import torch
from stable_baselines3 import DQN, SAC
from stable_baselines3.common.env_util import make_vec_env

import mec_gym
from mec_gym import LearningCurve, Method
from mec_gym.wrappers import OneUserAtATime, ScoreActions

ENV, OUT = "MecRateCell-v0", Path("evaluation")
SEEDS = [0, 1000, 2000]  # far apart, since env i of a vector env gets seed + i
USERS, USUAL_USERS, BANDWIDTHS = [5, 10, 20], 10, [5e6, 10e6, 20e6, 40e6]
# The frames to train on, the points of a learning curve, and the episodes to score on.
FRAMES, POINTS, EPISODES = 80_000, 10, 50

WRAPPERS = {DQN: OneUserAtATime, SAC: ScoreActions}
SETTINGS = {
    DQN: {
        "gamma": 0.9,  # the reward comes with a frame's last user
        "learning_rate": lambda left: 1e-3 * left,
        "train_freq": 2,
        "target_update_interval": 4000,
        "exploration_fraction": 0.3,
        "exploration_final_eps": 0.02,
        "buffer_size": 300_000,
    },
    SAC: {"gamma": 0.0, "learning_rate": 1e-3, "ent_coef": "auto_0.05"},  # independent frames
}


def trained(learner: type, num_users: int) -> Method:
    """A model for each seed, with learning curves at the usual number of users."""
    wrap, models, curves = WRAPPERS[learner], [], []
    steps = FRAMES * (num_users if wrap is OneUserAtATime else 1)
    for seed in SEEDS:
        print(f"Training {learner.__name__} for {num_users} users, seed {seed}", file=sys.stderr)
        envs = make_vec_env(ENV, 16, seed, wrapper_class=wrap, env_kwargs={"num_users": num_users})
        shared = {"seed": seed, "batch_size": 256, "policy_kwargs": {"net_arch": [128, 128]}}
        model = learner("MlpPolicy", envs, **shared, **SETTINGS[learner])
        curve = LearningCurve(ENV, wrap=wrap, num_users=num_users)
        callback = curve.callback(every=steps // POINTS) if num_users == USUAL_USERS else None
        models.append(model.learn(steps, callback=callback))
        curves.append(curve)
    return Method(models, wrap=wrap, curves=curves if callback else None)


def main() -> None:
    """Train, score at each number of users and at each bandwidth, and explain one model."""
    torch.set_num_threads(1)
    OUT.mkdir()  # fails now, before the training, if there are earlier results
    dqn, sac = ({users: trained(learner, users) for users in USERS} for learner in (DQN, SAC))
    policies = {
        "DQN": Method.per_setting(lambda num_users: dqn[num_users]),
        "SAC": Method.per_setting(lambda num_users: sac[num_users]),
        "pretrained": "pretrained",
        "greedy": "greedy",
    }
    plots = {
        "users": {"num_users": USERS},
        "bandwidth": {"num_users": USUAL_USERS, "bandwidth": BANDWIDTHS},
    }
    tables = []
    for name, axes in plots.items():
        results = mec_gym.benchmark(
            policies, ENV, against="SAC", episodes=EPISODES, progress=True, **axes
        )
        results.save(OUT / name)
        tables.append(results)
    model = sac[USUAL_USERS].policies[0]
    why = mec_gym.explain(model, ENV, wrap=ScoreActions, episodes=EPISODES, num_users=USUAL_USERS)
    why.save(OUT / "why")
    print(*tables, why, sep="\n\n")  # last, so that a closed pipe loses nothing


if __name__ == "__main__":
    main()
