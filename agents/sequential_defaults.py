"""The agents' defaults for problems whose frames are not independent."""

from collections.abc import Mapping
from typing import Any

from ..envs.config import EnvConfig
from .ranges import Range
from .settings import Settings
from .tuning import Tuning

_PPO = (
    *("hidden", "learning_rate", "streams", "samples", "rollout_steps", "minibatches", "epochs"),
    *("entropy_bonus", "discount", "gae_lambda"),
)
# The names that have an effect on each agent. Others are refused.
TUNABLE = {"ppo": _PPO, "set-ppo": (*_PPO, "logit_penalty")}


def defaults(
    agent: str,
    config: EnvConfig,
    ranges: Mapping[str, Range],
    source: Settings | None,
    given: Mapping[str, Any],
) -> tuple[int, Tuning]:
    """The env steps and the tuning of a new run of `agent` on `config`.

    It trains over `ranges`, and starts from the weights of the run `source`, if there is one. The
    user's tuning, `given`, will be laid over the result.
    """
    steps, tuning = _DEFAULTS[agent]
    shrink = max(config.num_users / 10, 1)
    streams = max(round(tuning.streams / shrink), 4)
    return round(steps / shrink), tuning.model_copy(update={"streams": streams})


_DEFAULTS = {
    "set-ppo": (
        5_120_000,
        Tuning(
            hidden=(64, 64, 64),
            learning_rate=3e-3,
            streams=128,
            samples=4,
            rollout_steps=50,
            minibatches=100,
            discount=0.97,
            gae_lambda=0.6,
            logit_penalty=1e-3,
        ),
    ),
    "ppo": (
        10_000_000,
        Tuning(
            hidden=(128, 128),
            learning_rate=1e-3,
            streams=128,
            samples=4,
            rollout_steps=50,
            minibatches=25,
            epochs=2,
            discount=0.95,
            gae_lambda=0.7,
        ),
    ),
}
