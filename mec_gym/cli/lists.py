"""Flags that take several values with commas between, as in --num-users 5,10,20."""

import re
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TypeVar

Value = TypeVar("Value")

_THOUSANDS = re.compile(r"0\d\d(?!\d).*")  # the 000 of 200,000 is no value of a list
_UNIT = re.compile(r"[\d.]\s*(?![eE][-+]?\d)([^\d\s.].*)")


def split_list(
    flag: str, texts: Iterable[str], parse: Callable[[str], Value], keep_whole: bool = True
) -> list[Value]:
    """The values of a flag, in order and each once.

    Args:
        flag: its name, for messages.
        texts: what it was given, each time that it was given.
        parse: reads one value, or raises ValueError.
        keep_whole: whether text that reads as one number, such as 0,2 or 20,000,000, stays one.
            A warning then says how to write a list.
    """
    values: list[Value] = []
    for text in texts:
        values += _values(flag, text, parse, keep_whole)
    return list(dict.fromkeys(values))


def _values(flag: str, text: str, parse: Callable[[str], Value], keep_whole: bool) -> list[Value]:
    pieces = [piece.strip() for piece in text.split(",") if piece.strip()]
    if keep_whole and len(pieces) > 1 and parse is not str:
        with suppress(ValueError):
            whole = parse(text)
            warnings.warn(
                f"{flag} {text} is read as the one value {whole:,.12g}. For a list, put a space "
                f'after each comma, as in {flag} "1, 2".',
                stacklevel=3,
            )
            return [whole]
    if len(pieces) < 2 or any(_THOUSANDS.fullmatch(piece) for piece in pieces[1:]):
        pieces = pieces if len(pieces) == 1 else [text]
    values = [_parsed(flag, piece, parse) for piece in pieces]
    *earlier, unit = [_UNIT.search(piece) for piece in pieces]
    if unit and not any(earlier) and any(isinstance(each, float) and each for each in values[:-1]):
        written = ",".join([*(piece + unit[1] for piece in pieces[:-1]), pieces[-1]])
        raise ValueError(f"{flag} {text} gives only its last value a unit. Is it {written}?")
    return values


def _parsed(flag: str, text: str, parse: Callable[[str], Value]) -> Value:
    try:
        return parse(text)
    except ValueError as error:
        if parse in (int, float):
            wanted = "whole numbers" if parse is int else "numbers"
            raise ValueError(f"{flag} takes {wanted} with commas between, got {text!r}") from None
        raise ValueError(f"{flag}: {error}") from None
