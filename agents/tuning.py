"""The hyperparameters that a user can tune, and how they are read and checked."""

import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ..files.writing import plain
from ..model.checks import unknown

_Count = Annotated[int, Field(gt=0, le=100_000)]
_Share = Annotated[float, Field(ge=0, le=1)]
_Weight = Annotated[float, Field(ge=0, le=1000)]
_Layers = Annotated[
    tuple[Annotated[int, Field(gt=0, le=4096)], ...], Field(min_length=1, max_length=16)
]


class Tuning(BaseModel):
    """All hyperparameters of a run, by their stored names.

    The agent's `Recipe` says which names have an effect. A name that a stored run lacks takes the
    default here, so these defaults never change. Those of new runs are in `recipes.py`.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    hidden: _Layers = Field(description="the width of each layer, as in 128,128")
    learning_rate: float = Field(gt=0, le=1, description="the peak learning rate")
    streams: _Count = Field(description="sequences of frames that run in parallel")
    samples: _Count = Field(
        default=1, description="actions per frame; their mean reward is the baseline"
    )
    logit_penalty: _Weight = Field(
        default=0.0, description="the weight of a penalty on squared logits; decays to 0"
    )
    rollout_steps: _Count = Field(default=1, description="steps of each stream per update")
    minibatches: _Count = Field(default=1, description="parts that a rollout is cut into")
    epochs: _Count = Field(default=1, description="passes over each rollout")
    discount: _Share = Field(default=0.0, description="the discount factor (gamma)")
    gae_lambda: _Share = Field(
        default=0.0, description="the lambda of GAE, or of the critic's Q(lambda) targets"
    )
    entropy_bonus: _Weight = Field(
        default=0.0, description="the weight of the policy's entropy in the loss"
    )
    network: Literal["plain", "residual"] = Field(
        default="plain", description="plain, or the larger residual network"
    )
    scale_free: bool = Field(default=False, description="show the residual network ratios only")
    optimizer: Literal["adam", "muon"] = Field(default="adam", description="adam or muon")
    greed: float = Field(
        default=0.0, ge=0, le=100, description="how much more a frame's best samples count"
    )
    deviation: _Share = Field(
        default=0.0, description="initial standard deviation of the noise on ratios"
    )
    tries: int = Field(
        default=0,
        ge=0,
        le=1000,
        description="actions that the simulator evaluates per step (or: tries)",
    )
    weight_decay: _Share = Field(default=0.0, description="Adam's L2 penalty on the weights")


ARCHITECTURE = ("hidden", "network")  # these must match for stored weights to fit a network
# Users give and see the name `sampled_actions`. Runs store it as `tries`, which is accepted too.
_SHOWN_NAMES = {"tries": "sampled_actions"}
_STORED_NAMES = {shown: stored for stored, shown in _SHOWN_NAMES.items()}


def shown_name(stored: str) -> str:
    """The name that messages and help use for a key of a run's stored settings."""
    return _SHOWN_NAMES.get(stored, stored)


def refuse_both_names(names: Iterable[Any]) -> None:
    """Raise a ValueError if a user's tuning `names` include both names of one hyperparameter."""
    given = set(map(_normalised, names))
    for stored, shown in _SHOWN_NAMES.items():
        if stored in given and shown in given:
            raise ValueError(
                f"The tuning gives both {shown} and {stored}, which are two names for the same "
                f"hyperparameter. Give only {shown}."
            )


def _normalised(spelt: Any) -> str:
    return str(spelt).strip().lower().replace("-", "_")


def read_tuning(
    given: Mapping[str, Any] | None, agent: str, used: tuple[str, ...]
) -> dict[str, Any]:
    """Check a user's tuning, whose values may be text, and return it under the stored names.

    Names that are not among the stored names in `used` are refused.
    """
    if not isinstance(given, Mapping | None):
        raise ValueError(f"tuning must be a dict such as {{'learning_rate': 1e-4}}, got {given!r}")
    refuse_both_names(given or {})
    values, options = {}, [shown_name(name) for name in used]
    for spelt, value in (given or {}).items():
        typed = _normalised(spelt)
        name = _STORED_NAMES.get(typed, typed)
        shown = shown_name(name)
        if typed != shown:
            shown += f" (given as {typed})"
        if name not in Tuning.model_fields:
            raise unknown(f"tuning name of {agent}", spelt, options)
        if name not in used:
            raise ValueError(
                f"{agent} does not use {shown} on this problem. It uses: {', '.join(options)}."
            )
        if name in values:
            raise ValueError(f"The tuning gives {shown} twice")
        values[name] = _read_value(name, value, shown)
    return values


def _read_value(name: str, given: Any, shown: str) -> Any:
    value = plain(given)
    if isinstance(value, str):
        value = value.strip().lower()
        if name == "hidden":
            value = re.split(r"\s*,\s*|\s+", value.strip("[]() "))
    if name == "hidden" and isinstance(value, int):
        value = [value]
    parts = value if isinstance(value, list) else [value]
    if name != "scale_free" and any(isinstance(part, bool) for part in parts):
        raise ValueError(f"{shown} cannot be {given!r}")
    try:
        return getattr(
            Tuning(**{"hidden": [1], "learning_rate": 1, "streams": 1, name: value}), name
        )
    except ValidationError as error:
        cause = error.errors()[0]["msg"].replace("Input", "it", 1)
        raise ValueError(f"{shown} cannot be {given!r}: {cause}") from None


def check_together(tuning: Tuning, given: Mapping[str, Any]) -> None:
    """Refuse values that conflict, and `given` values that have no effect because of others."""
    if "samples" in given and tuning.samples < 2:
        raise ValueError("samples must be at least 2, as each is compared with their mean")
    if tuning.minibatches > tuning.streams * tuning.rollout_steps:
        raise ValueError(
            f"minibatches ({tuning.minibatches}) must be at most streams times rollout_steps "
            f"({tuning.streams * tuning.rollout_steps})"
        )
    if given.get("scale_free") and tuning.network != "residual":
        raise ValueError("scale_free has no effect unless network is residual")
    if given.get("deviation") == 0:
        raise ValueError("deviation must be above 0, or all samples of a frame would be the same")
    if given.get("entropy_bonus") and tuning.deviation:
        raise ValueError("entropy_bonus has no effect here, because deviation sets the noise")
    if "gae_lambda" in given and not tuning.discount:
        raise ValueError("gae_lambda has no effect when discount is 0")
