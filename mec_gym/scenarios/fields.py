"""The fields that a problem adds to its frames, and how they are drawn."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..model.checks import quantities, unknown
from .distributions import Distribution
from .noise import Noise


@dataclass(frozen=True)
class Field:
    """A number of your own in each frame, which is drawn for each user. It is never negative.

    List it in a problem's `own_fields`. It is then an attribute of the frames, a keyword of the
    env, a key of a scenario file, an axis of a benchmark and a column of an export. Its random
    numbers depend on the seed and on its name, so adding a field changes no other.

    Args:
        name: a Python identifier.
        default: a number, or a distribution such as `Uniform(0.2, 0.9)`, in SI units.
        unit: its SI unit, such as "s" or "bit/s". Flags and files may then say "5 ms".
        redraw: "frame" for a new draw in every frame, or "episode" for one draw per episode. A
            distribution's own `redraw` overrides this.
        per_frame: whether it is one number that all users share.
        most: the largest value that it may be given, such as 1 for a probability.
        help: what it means, in a sentence.
        symbol, meaning: as a paper's parameter table shows it, such as "p_s" and "probability of
            success". By default it has no symbol, and its meaning is its name.

    Raises:
        ValueError: for a bad name, default or `redraw`.
    """

    name: str
    default: float | Distribution
    _: KW_ONLY
    unit: str = ""
    redraw: str = "frame"
    per_frame: bool = False
    most: float = math.inf
    help: str = ""
    symbol: str = ""
    meaning: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.isidentifier() or self.name[0] == "_":
            raise ValueError(
                f"A field's name must be a Python identifier that starts with a letter, "
                f"got {self.name!r}"
            )
        if self.redraw not in ("frame", "episode"):
            raise unknown("redraw", self.redraw, ["frame", "episode"])
        object.__setattr__(self, "default", self.checked(self.default))

    def checked(self, value: Any, may_list_users: bool = False) -> Any:
        """Check a value for this field, and return it as a float, an array or a distribution.

        A list with one number per user is allowed only with `may_list_users`. A bad value raises a
        ValueError that names the field.
        """
        is_drawn = isinstance(value, Distribution)
        numbers = quantities(self.name, value.sizes if is_drawn else value)
        if numbers.ndim and not is_drawn and self.per_frame:
            raise ValueError(f"{self.name} is one number per frame, never per user")
        if numbers.ndim and not is_drawn and not may_list_users:
            raise ValueError(
                f"{self.name} must be one number or a distribution. A list with one number per "
                "user belongs in a scenario."
            )
        if (largest := numbers.max(initial=0)) > self.most:
            raise ValueError(f"{self.name} must be between 0 and {self.most:g}, got {largest:g}")
        if is_drawn:
            return value
        return numbers if numbers.ndim else float(numbers)


# The own fields of all registered problems, for a scenario that is made before its env is known.
KNOWN_FIELDS: dict[str, Field] = {}


class FieldStream:
    """Draws `fields` from their `values`, each a number, a list or a distribution.

    With `has_servers`, a frame has an axis of servers, along which the values are the same.
    """

    def __init__(
        self, fields: Iterable[Field], values: Mapping[str, Any], has_servers: bool
    ) -> None:
        self._values = [(field, values[field.name]) for field in fields]
        self._has_servers = has_servers

    def start(self, noise: Noise) -> None:
        """Begin an episode in each env."""
        self._noises: dict[str, Noise] = {}
        self._kept: dict[str, np.ndarray] = {}
        for field, value in self._values:
            own = self._noises[field.name] = noise.named(field.name)
            if not isinstance(value, Distribution):
                self._kept[field.name] = np.asarray(value, float)
            elif (value.redraw or field.redraw) == "episode":
                self._kept[field.name] = self._draw_field(field, value, own)

    def draw(self, noise: Noise) -> dict[str, np.ndarray]:
        """The fields of the next `noise.steps` frames, in shapes that broadcast to a block's."""
        drawn = dict(self._kept)
        for field, value in self._values:
            if field.name not in drawn:
                own = self._noises[field.name].at(noise.first_step, noise.steps)
                drawn[field.name] = self._draw_field(field, value, own)
        return drawn

    def _draw_field(self, field: Field, source: Distribution, noise: Noise) -> np.ndarray:
        values = source.draw(noise.per_frame() if field.per_frame else noise, 0, {})
        if self._has_servers:
            values = values[:, :, None]
        return values[..., 0] if field.per_frame else values
