"""An env's keywords as a run stores them: one value each, or a range to train on many settings."""

import itertools
import math
import numbers
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from ..envs.grid import grid
from ..files.plausible import stated
from ..files.writing import plain_scalar
from ..model.checks import about, unknown
from ..model.sharing import speeds_as_text
from ..problems import EnvConfig, Keyword, known_keywords
from ..problems.base import check_takes
from ..problems.keywords import DrawnKeyword, for_sharing_axis
from ..scenarios import BUILT_IN, load_scenario
from ..scenarios.stored import distribution_to_text

Value = int | float | str

# For a span that starts at 0: the probability of 0, and `high` over the smallest other value.
_ZERO_SHARE, _ZERO_SPAN = 0.05, 100
_MOST_CORNERS = 1000


class Span(BaseModel):
    """Numbers from `low` to `high`, drawn log-uniformly, or most often near `peak` if it is set.

    If both ends are integers, so are the values. If `low` is 0, one draw in 20 is 0, and the others
    start at `high` / 100.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    low: int | float = Field(ge=0)
    high: int | float = Field(gt=0)
    peak: int | float | None = None

    @property
    def ends(self) -> tuple[Value, ...]:
        """The two ends of the span. If the env accepts them, it accepts all values between."""
        return self.low, self.high

    def draw(self, rng: np.random.Generator) -> Value:
        """One value at random."""
        if not self.low and rng.random() < _ZERO_SHARE:
            return self.low
        whole = isinstance(self.low, int) and isinstance(self.high, int)
        # Without a margin, rounding would halve the probability of an integer range's ends.
        margin = 0.5 if whole else 0.0
        low = math.log(self.low - margin if self.low else self.high / _ZERO_SPAN)
        high = math.log(self.high + margin)
        if self.peak is None:
            value = math.exp(rng.uniform(low, high))
        else:
            value = math.exp(rng.triangular(low, max(math.log(self.peak), low), high))
        return min(max(round(value) if whole else value, self.low), self.high)

    def __str__(self) -> str:
        return ":".join(map(_text, _numbers_of(self)))


class Choices(BaseModel):
    """A list of values, all equally likely. One that is listed twice comes twice as often."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    choices: tuple[Value, ...] = Field(min_length=1)

    @property
    def ends(self) -> tuple[Value, ...]:
        """The distinct choices, all of which must be checked against the env."""
        return tuple(dict.fromkeys(self.choices))

    def draw(self, rng: np.random.Generator) -> Value:
        """One value at random."""
        return self.choices[rng.integers(len(self.choices))]

    def __str__(self) -> str:
        return ",".join(map(_text, self.choices))


Range = Span | Choices
Ranges = Mapping[str, Range]


def read_range(name: str, given: Any, read: Callable[[Any], Value], numeric: bool) -> Range:
    """The range of the keyword `name`, whose single values `read` checks and converts.

    `given` is text ("3:100", "3:10:100" with a peak, or "5,10,20"), a tuple with the numbers of a
    span, or a list of choices. A keyword that is not `numeric` has choices only.
    """
    if isinstance(given, Span | Choices):
        given = list(given.choices) if isinstance(given, Choices) else _numbers_of(given)
    if isinstance(given, str):
        parts = [part.strip() for part in given.split(":" if numeric and ":" in given else ",")]
        given = tuple(parts) if numeric and ":" in given else parts
    if isinstance(given, Mapping | numbers.Number) or not hasattr(given, "__len__"):
        raise ValueError(f"The range of {name} must be LOW:HIGH or a list, got {given!r}")
    if not 2 <= len(given) <= 100:
        raise ValueError(
            f"The range of {name} needs LOW:HIGH or a list of 2 to 100 values, got {len(given)}. "
            f"For one value, set {name} itself."
        )
    values = [read(value) for value in given]
    if not (numeric and isinstance(given, tuple)):
        return Choices(choices=tuple(values))
    if len(values) > 3 or values != sorted(values) or values[0] == values[-1] or 0 in values[1:]:
        raise ValueError(
            f"The range of {name} must rise, as LOW:HIGH or LOW:PEAK:HIGH, "
            f"got {':'.join(map(_text, values))}"
        )
    if float(values[0]) < 0:
        raise ValueError(f"LOW:HIGH is on a log scale, so give {name} a list to go below 0")
    peak = values[1] if len(values) == 3 else None
    return Span.model_validate({"low": values[0], "high": values[-1], "peak": peak})


def _numbers_of(span: Span) -> tuple[Value, ...]:
    return tuple(end for end in (span.low, span.peak, span.high) if end is not None)


def _text(value: Value) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def read_ranges(given: Mapping[str, Any] | None, config: EnvConfig) -> dict[str, Range]:
    """A user's ranges by keyword, after checking that `config` can take all their values."""
    if not isinstance(given, Mapping | None):
        raise ValueError(f"ranges must be a dict such as {{'num_users': (3, 100)}}, got {given!r}")
    keywords = {
        keyword.name: keyword
        for keyword in config.problem.settable.values()
        if keyword.kind is not object and keyword.name != "episode_length"
    }
    ranges = {}
    for spelt, values in (given or {}).items():
        name = str(spelt).strip().lower().replace("-", "_")
        if name not in keywords:
            if name in known_keywords():
                check_takes(config.problem.base, [name])
            raise unknown("keyword for a range", spelt, keywords)
        if name in ranges:
            raise ValueError(f"The ranges give {name} twice")
        keyword = keywords[name]
        ranges[name] = read_range(name, values, partial(_read, keyword), keyword.kind is not str)
    ends = {name: each.ends for name, each in ranges.items()}
    if "scenario" in ends:
        ends["scenario"] = tuple(scenarios_in(ranges).values())
    for corner in itertools.islice(grid(ends), _MOST_CORNERS):
        config_at(config, corner, ranges)
    return dict(sorted(ranges.items()))


def config_at(config: EnvConfig, drawn: dict[str, Any], ranges: Ranges) -> EnvConfig:
    """A copy of `config` with the values that were `drawn` from the `ranges`."""
    models = ranges["sharing"].ends if "sharing" in ranges else ()
    return config.replace(**stated(for_sharing_axis(drawn, models, config.problem.keyword_named)))


def _read(keyword: Keyword, value: Any) -> Value:
    with about(f"In the range of {keyword.name}"):
        value = keyword.parsed(value) if isinstance(value, str) else value
        checked = storable(keyword.name, keyword.checked(value), isinstance(keyword, DrawnKeyword))
    keyword.check_units(value)
    return checked


def scenarios_in(ranges: Ranges) -> dict[Value, Any]:
    """The scenarios that `ranges` choose among, each read once, by name or path."""
    names = ranges["scenario"].ends if "scenario" in ranges else ()
    return {name: load_scenario(str(name)) for name in names}


def storable(name: str, value: Any, takes_distribution: bool = False) -> Value:
    """A keyword's value as a number or a text. A scenario becomes its name or its absolute path."""
    if name == "scenario" and isinstance(value, str | os.PathLike):
        is_name = isinstance(value, str) and value.lower() in BUILT_IN
        return str(value).lower() if is_name else os.path.abspath(value)
    if name != "scenario" and (scalar := plain_scalar(speeds_as_text(value))) is not None:
        return scalar
    if takes_distribution:
        with suppress(ValueError):  # a distribution of the user's own class
            return distribution_to_text(value)
    how = "as a name or a TOML path, or " if name == "scenario" else ""
    raise ValueError(
        f"A run stores its {name}, so give it {how}to mec_gym.register and train on that id"
    )
