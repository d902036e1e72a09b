"""The agents' defaults for problems whose frames are not independent."""

from collections.abc import Mapping
from typing import Any

from ..problems import EnvConfig
from .planning import marker
from .ranges import Range
from .settings import Settings
from .tuning import Tuning

_BOTH = (
    *("hidden", "learning_rate", "streams", "rollout_steps", "epochs"),
    *("entropy_bonus", "discount", "gae_lambda"),
)
_WITH_TRIES, _WITHOUT_TRIES = ("optimizer",), ("samples", "minibatches")
# The names that have an effect on each agent. Others are refused.
TUNABLE = {
    "ppo": _BOTH + _WITHOUT_TRIES,
    "set-ppo": (*_BOTH, "logit_penalty", "tries", *_WITH_TRIES, *_WITHOUT_TRIES),
}
_LINKS_PER_BATCH = 3072  # users times servers times envs
_BATCHES = 3_000  # at up to 24 links. Larger envs and ranges get up to three times as many.
_MOST_NUMBERS = 100_000_000
_GENTLER = 5  # is a run that starts from trained weights


def defaults(
    agent: str,
    config: EnvConfig,
    ranges: Mapping[str, Range],
    source: Settings | None,
    given: Mapping[str, Any],
) -> tuple[int, Tuning]:
    """The env steps and the tuning of a new run of `agent` on `config`.

    It trains over `ranges`, and starts from the weights of the run `source`, if there is one. The
    user's tuning, `given`, will be laid over the result. Raises if that does not fit the learner.
    """
    links = config.num_users * (config.choices - 1)
    if agent == "set-ppo" and _plans(config, source, given):
        streams = max(round(_LINKS_PER_BATCH / (2 * links)), 4)
        batches = round(_BATCHES * (3 if ranges else min(max(links / 24, 1) ** (1 / 3), 3)))
        tuning = _PLANNING.model_copy(update=_WITH_SERVERS if _has_servers(config) else {})
        steps = batches * 2 * streams
        _check_memory(tuning.model_copy(update={"streams": streams, **given}), links)
    else:
        (steps, tuning), shrink = _WITH_SB3[agent], max(links / 10, 1)
        steps, streams = round(steps / shrink), max(round(tuning.streams / shrink), 4)
    changes: dict[str, Any] = {"streams": streams}
    if source:
        steps //= 2
        changes["learning_rate"] = tuning.learning_rate / _GENTLER
        changes["entropy_bonus"] = tuning.entropy_bonus / 2
    return steps, tuning.model_copy(update=changes)


def _plans(config: EnvConfig, source: Settings | None, given: Mapping[str, Any]) -> bool:
    """Whether `set-ppo` is the learner of `planning/`, and not SB3's."""
    possible = marker(config.problem.feature_names) is not None
    tries = given.get("tries", source.tuning.tries if source else _PLANNING.tries * possible)
    if source and bool(tries) != bool(source.tuning.tries):
        raise ValueError(
            f"tries cannot be {tries}: the weights of init_from are from a run with tries = "
            f"{source.tuning.tries}, and 0 stands for another network than any other number"
        )
    if tries and not possible:
        raise ValueError(f"tries must be 0: set-ppo cannot price tries of {config.problem.name}")
    if tries == 1:
        raise ValueError("tries cannot be 1, as each try is compared with the mean of all")
    if not tries and _has_servers(config):
        raise ValueError("With several servers, set-ppo needs tries of 2 or more")
    for name in given.keys() & set(_WITHOUT_TRIES if tries else _WITH_TRIES):
        raise ValueError(f"set-ppo does not use {name} when tries is {tries}")
    if tries and len(set(given.get("hidden", ()))) > 1:
        raise ValueError(f"hidden needs equal widths unless tries is 0, got {given['hidden']}")
    return bool(tries)


def _has_servers(config: EnvConfig) -> bool:
    return len(config.problem.frame_shape(config)) > 1


def _check_memory(tuning: Tuning, links: int) -> None:
    size = 2 * tuning.streams * links * max(tuning.tries, *tuning.hidden, 16 * tuning.rollout_steps)
    if size > _MOST_NUMBERS:
        raise ValueError(
            f"A step of training would hold {size:,} numbers, and may hold at most "
            f"{_MOST_NUMBERS:,}. Lower streams, tries, rollout_steps or the size of the env."
        )


_PLANNING = Tuning(
    hidden=(32,) * 5,
    learning_rate=8e-3,
    optimizer="muon",
    streams=1,  # set from the size of a frame
    tries=12,
    rollout_steps=8,
    discount=0.97,
    gae_lambda=0.6,
    entropy_bonus=0.2,
    logit_penalty=1e-3,
)
_WITH_SERVERS = {"discount": 0.95, "entropy_bonus": 0.15}
_WITH_SB3 = {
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
