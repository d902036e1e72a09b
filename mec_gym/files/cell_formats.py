"""What a spreadsheet's number format makes of a stored number: 80% of 0.8, 120 Mbit/s of 1.2e8."""

import operator
import re
from functools import lru_cache
from typing import NamedTuple

# Quoted text, an escaped letter, padding, a colour or condition, General, or any one character.
_TOKEN = re.compile(r'"[^"]*"|\\.|[_*].|\[[^\]]*\]|general|e[-+]|.', re.IGNORECASE)
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=)\s*([-+]?\d*\.?\d+(?:e[-+]?\d+)?)\]", re.IGNORECASE)
_COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_COMPARE |= {"=": operator.eq, "<>": operator.ne}
_ABBREVIATIONS = {"k": 1e3, "m": 1e6, "g": 1e9, "b": 1e9, "bn": 1e9}


class Formatted(NamedTuple):
    """A number that the sheet shows as `stored / scale`, followed by `label`."""

    stored: float
    scale: float
    label: str

    def __str__(self) -> str:
        return f"{self.stored / self.scale:.15g} {self.label}".strip()

    @property
    def is_abbreviated(self) -> bool:
        """Whether the label only undoes the scale, as in 120M."""
        return _ABBREVIATIONS.get(self.label.lower()) == self.scale


class _Section(NamedTuple):
    condition: tuple[str, float] | None
    scale: float
    label: str


def as_shown(value: float, number_format: str) -> float | Formatted:
    """`value` itself, unless its format scales it or puts text beside it. Nothing is rounded."""
    sections = _sections(number_format)
    if any(section.condition for section in sections):
        fitting = (
            each
            for each in sections
            if not each.condition or _COMPARE[each.condition[0]](value, each.condition[1])
        )
        section = next(fitting, sections[-1])
    else:
        section = sections[1 if value < 0 and len(sections) > 1 else 0]
    if section.scale == 1 and not section.label:
        return value
    return Formatted(value, section.scale, section.label)


@lru_cache(256)
def _sections(number_format: str) -> list[_Section]:
    parts: list[list[str]] = [[]]
    for token in _TOKEN.findall(number_format):
        if token == ";":
            parts.append([])
        else:
            parts[-1].append(token)
    return [_section(tokens) for tokens in parts]


def _section(tokens: list[str]) -> _Section:
    condition, digits, label = None, "", ""
    for token in tokens:
        if found := _CONDITION.fullmatch(token):
            condition = found[1], float(found[2])
        elif token in "0#?.," or token.lower() in ("general", "e+", "e-", "@"):
            digits += token
        elif token[0] in '"\\':
            label += token[1:].removesuffix('"')
        elif len(token) == 1:
            label += token
    # A comma that no digit follows divides by a thousand, and a bare % multiplies by a hundred.
    commas = sum(map(len, re.findall(r"(?<=[0#?.]),+(?![,0#?])", digits)))
    return _Section(condition, 1000.0**commas * 0.01 ** tokens.count("%"), label.strip(" ()+-"))
