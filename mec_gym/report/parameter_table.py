"""A paper's parameter table: the symbol, the meaning and the value of all that the envs used."""

import math
import numbers
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..extras import version_of
from ..files.writing import plain, plain_scalar
from ..model.sharing import EQUAL, INTERFERENCE, LINEAR, Speeds
from ..problems import Keyword
from ..problems.keywords import ServerKeyword
from ..problems.parameters import Parameter, used_parameters
from ..scenarios import Sites, Tracks
from ..scenarios.distributions import Choice, Exponential, LogUniform, Normal, Source, Uniform
from ..scenarios.harvest import (
    ANTENNA_GAIN,
    CARRIER_HZ,
    PATH_LOSS_EXPONENT,
    Alternating,
    FadingGain,
    ReplayedGains,
)
from ..scenarios.radio import CellLink
from ..scenarios.stored import public_scalars
from ..scenarios.trace import TraceLink
from ..tables import Table
from ..tables.latex_text import GREEK
from ..tables.maths import Formulas, Math
from .outcomes import Outcome, Outcomes

_MOST_LISTED = 12
_LARGER = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_SMALLER = {"\u00b5": 1e-6, "m": 1e-3, "": 1.0}
_PREFIXES = {"bit": _LARGER, "bit/s": _LARGER, "Hz": _LARGER, "s": _SMALLER, "W": _SMALLER}
_SLOWDOWNS = {
    INTERFERENCE: "interference, $(1 + d)^{n - 1}$",
    LINEAR: "linear, $1 + d (n - 1)$",
    EQUAL: "equal sharing, $n$",
}
_OF_DRAWS = (
    "Unless its row says otherwise, a distribution is drawn anew in each step, independently for "
    "each user or server that has the number."
)
_OF_SETTINGS = "Where settings differ in a value, its row lists each."

# Formats numbers with a separator and their unit, as in "5 to 50 Mbit/s".
Amounts = Callable[[Sequence[float], str], str]
_IN_WORDS: dict[type, Callable[[Any, Amounts], str]] = {
    Uniform: lambda x, amounts: f"uniform, {amounts(x.sizes, ' to ')}",
    LogUniform: lambda x, amounts: f"log-uniform, {amounts(x.sizes, ' to ')}",
    Exponential: lambda x, amounts: f"exponential, mean {amounts(x.sizes, '')}",
    Normal: lambda x, amounts: (
        f"normal truncated at 0, mean {amounts((x.mean, x.std), ' and standard deviation ')}"
    ),
    Choice: lambda x, amounts: f"one of {amounts(x.values, ', ')}",
    Alternating: lambda x, amounts: f"{amounts(x.values, ', ')} in turn",
    Speeds: lambda x, amounts: f"from the measured speeds {amounts(x.values, ', ')}",
    CellLink: lambda x, amounts: "Shannon rate, with Rayleigh fading",
    TraceLink: lambda x, amounts: (
        f"a trace of {amounts(x.rates, ', ')}, each for {x.frames_per_row:,} step(s)"
    ),
    FadingGain: lambda x, amounts: (
        f"Rayleigh fading times path loss, with exponent {PATH_LOSS_EXPONENT:g} and antenna gain "
        f"{ANTENNA_GAIN:g} at {CARRIER_HZ / 1e6:g} MHz"
    ),
    ReplayedGains: lambda x, amounts: f"{x.num_frames:,} given frames",
    Sites: lambda x, amounts: f"from {len(x.positions):,} given sites",
    Tracks: lambda x, amounts: f"{len(x.times):,} recorded track(s)",
}


def parameter_table(benchmark: Outcomes) -> Table:
    """A table with a row per parameter. If the settings differ in one, its row lists all values."""
    by_keyword: dict[tuple[str, str], list[Parameter]] = defaultdict(list)
    for outcome in benchmark.outcomes:
        for each in _parameters_at(outcome):
            by_keyword[each.keyword.name, each.keyword.unit].append(each)
    writer = _Writer()
    rows = [writer.row(parameters) for parameters in by_keyword.values()]
    everything = [each for parameters in by_keyword.values() for each in parameters]
    notes = [_OF_DRAWS] if any(isinstance(each.value, Source) for each in everything) else []
    if len(benchmark) > 1:
        notes.append(_OF_SETTINGS)
    title = f"The parameters of {benchmark.env_ids_text}, in mec-gym {version_of()}."
    formulas = Formulas([*writer.labels, *benchmark.math_labels])
    return Table(["symbol", "meaning", "value"], rows, title, notes, formulas, has_numbers=False)


def _parameters_at(outcome: Outcome) -> list[Parameter]:
    """The parameters of the env and of the user's own functions. A named scenario has its name."""
    found = {each.keyword.name: each for each in used_parameters(outcome.config)}
    if "scenario" in found and "scenario" in outcome.names:
        found["scenario"] = found["scenario"]._replace(value=outcome.names["scenario"])
    own = outcome.comparison.wrap_keywords.items()
    of_functions = [
        Parameter(Keyword(name, None, ""), outcome.names.get(name, x)) for name, x in own
    ]
    return [*found.values(), *of_functions]


class _Writer:
    """Writes the rows of the parameter table.

    Attributes:
        labels: the texts in those rows whose dollar signs mark formulas.
    """

    def __init__(self) -> None:
        self.labels = {*_SLOWDOWNS.values()}

    def row(self, parameters: Sequence[Parameter]) -> list[str]:
        """The symbol, the meaning and the value of a parameter, given it at each setting."""
        keyword, values = parameters[0].keyword, [each.value for each in parameters]
        if all(_is_number(each.value) and not each.remark for each in parameters):
            value = self._amounts(keyword, sorted(set(values)), ", ")
        else:
            texts = [
                ", ".join(filter(None, (self._value(each), each.remark))) for each in parameters
            ]
            value = "; ".join(dict.fromkeys(texts))
        symbol = self._symbol(keyword.table_symbol or keyword.symbol)
        return [symbol, self._marked(keyword.meaning or keyword.words), value]

    def _marked(self, text: str) -> str:
        if isinstance(text, Math):
            self.labels.add(text)
        return text

    def _formula(self, latex: str) -> str:
        self.labels.add(f"${latex}$")
        return f"${latex}$"

    def _symbol(self, symbol: str) -> str:
        """A letter or the name of a Greek one, with any subscript after "_", as a formula."""
        parts = symbol.split("_", 1)
        if not all(part.isascii() and part.isalnum() for part in parts):
            return self._marked(symbol)
        return self._formula("_".join(map(_symbol_part, parts)))

    def _value(self, parameter: Parameter) -> str:
        keyword, value = parameter.keyword, parameter.value

        def amounts(values: Sequence[float], between: str) -> str:
            return self._amounts(keyword, values, between)

        if type(value) in _IN_WORDS:
            return _IN_WORDS[type(value)](value, amounts)
        if isinstance(keyword, ServerKeyword) and value in _SLOWDOWNS:
            return _SLOWDOWNS[value]
        value = plain(value)
        if _is_number(value):
            return amounts([value], "")
        if isinstance(value, list) and value and all(map(_is_number, value)):
            return f"a list: {amounts(value, ', ')}"
        return _object_text(value)

    def _amounts(self, keyword: Keyword, values: Sequence[float], between: str) -> str:
        """The numbers with one unit after them, or if there are many, their count and range."""
        if len(values) > _MOST_LISTED:
            ends = self._amounts(keyword, (np.min(values), np.max(values)), " to ")
            return f"{len(values):,} values from {ends}"
        largest = max(map(abs, values))
        fitting = [each for each in _PREFIXES.get(keyword.unit, {}).items() if each[1] <= largest]
        prefix, size = fitting[-1] if fitting else ("", 1.0)
        texts = [self._number(value if size == 1 else value / size) for value in values]
        return f"{between.join(texts)} {prefix}{keyword.unit}".strip()

    def _number(self, value: float) -> str:
        if isinstance(value, numbers.Integral) or not math.isfinite(value):
            return str(value)
        digits, _, power = f"{value:.6g}".partition("e")
        if not power:
            return digits.replace("-", "\u2212")
        factor = "" if digits == "1" else rf"{digits} \times "
        return self._formula(f"{factor}10^{{{int(power)}}}")


def _symbol_part(part: str) -> str:
    if part in GREEK:
        return f"\\{part}"
    return part if len(part) == 1 else rf"{{\mathrm{{{part}}}}}"


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _object_text(value: Any) -> str:
    """A text as it is, and an object of the user's own by its name and its public numbers."""
    if value is None or (scalar := plain_scalar(value)) is not None:
        return "none" if value is None else str(scalar)
    held = [f"{name} = {scalar}" for name, scalar in public_scalars(value).items()]
    name = getattr(value, "__name__", type(value).__name__)
    return f"{name} ({', '.join(held)})" if held else name
