"""Any keyword's value as a number or a text, so that two settings can be told apart."""

import hashlib
import json
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np

from ..files.writing import plain, plain_scalar
from ..model.sharing import speeds_as_text
from ..scenarios import BUILT_IN, NetworkScenario, Scenario
from ..scenarios.distributions import Distribution
from ..scenarios.stored import scenario_contents
from .reachable import variables_of


def setting_value(value: Any) -> int | float | str | None:
    """Convert a keyword's value to a number or a string that identifies it.

    A number or a string stays as it is. An object is given by its name and a checksum of its
    contents. The result is None for a keyword that is not set, or that the scenario draws.
    """
    if value is None or isinstance(value, Distribution):
        return None
    if (scalar := plain_scalar(speeds_as_text(value))) is not None:
        return scalar
    if built_in := [name for name, scenario in BUILT_IN.items() if scenario is value]:
        return built_in[0]
    content = json.dumps(plain(value, _content_of), skipkeys=True, default=str)
    return f"{_name_of(value)} {hashlib.sha256(content.encode()).hexdigest()[:6]}"


def _content_of(value: Any) -> Any:
    """The numbers and texts in an object. The objects within it count by their names alone."""
    if isinstance(value, Scenario | NetworkScenario):
        return scenario_contents(value)
    if isinstance(value, partial):
        return plain([value.func, value.args, value.keywords], _content_of)
    if isinstance(value, FunctionType):
        code = value.__code__
        numbers = [each for each in variables_of(value).values() if np.isscalar(each)]
        return plain([code.co_code.hex(), code.co_names, code.co_consts, numbers], _name_of)
    return [_name_of(value), plain(dict(getattr(value, "__dict__", {})), _name_of)]


def _name_of(value: Any) -> str:
    return str(getattr(value, "__name__", type(value).__name__))
