"""The agents' defaults for problems whose frames are independent."""

from collections.abc import Mapping
from typing import Any

from ..problems import EnvConfig
from .ranges import Range
from .settings import Settings
from .tuning import Tuning

USUAL_USERS = 10  # the defaults are for this many
_GENTLER = 10  # is a run that starts from trained weights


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
    usual_network = source.tuning.network if source else "residual" if ranges else "plain"
    residual = given.get("network", usual_network) == "residual"
    steps, tuning = (_RESIDUAL if residual else _PLAIN)[agent]
    changes: dict[str, Any] = {}
    if agent != "droo" and "num_users" not in ranges:
        # A frame costs more as K grows. Fewer frames keep a run's time about the same.
        shrink = max(config.num_users / USUAL_USERS, 1)
        steps, changes["streams"] = round(steps / shrink), max(round(tuning.streams / shrink), 4)
    if source:
        steps //= 2
        changes["learning_rate"] = tuning.learning_rate / _GENTLER
        changes["logit_penalty"] = tuning.logit_penalty / _GENTLER
        # A utility may hold a price, which makes absolute sizes matter.
        changes["scale_free"] = source.tuning.scale_free and config.problem is config.problem.base
    return steps, tuning.model_copy(update=changes)


_SET_LAYERS = (64, 64, 64)
_PLAIN = {
    "droo": (300_000, Tuning(hidden=(120, 80), learning_rate=0.01, streams=10)),
    "reinforce": (
        1_600_000,
        Tuning(hidden=_SET_LAYERS, learning_rate=3e-3, streams=256, samples=32, logit_penalty=1e-3),
    ),
    "set-ppo": (
        6_000_000,
        Tuning(
            hidden=_SET_LAYERS,
            learning_rate=3e-3,
            streams=256,
            samples=8,
            rollout_steps=8,
            minibatches=8,
            logit_penalty=1e-3,
        ),
    ),
    "ppo": (
        6_000_000,
        Tuning(
            hidden=(128, 128),
            learning_rate=2e-3,
            streams=256,
            samples=4,
            rollout_steps=16,
            minibatches=8,
            entropy_bonus=0.01,
        ),
    ),
}
_LARGER = {"network": "residual", "hidden": (64, 64, 64, 64)}
_RESIDUAL = {
    "reinforce": (
        400_000,
        _PLAIN["reinforce"][1].model_copy(
            update=_LARGER | {"streams": 160, "optimizer": "muon", "greed": 4.0}
        ),
    ),
    "set-ppo": (
        6_000_000,
        _PLAIN["set-ppo"][1].model_copy(update=_LARGER | {"learning_rate": 1e-3}),
    ),
}
