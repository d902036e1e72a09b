"""Escape text for LaTeX, so that it shows literally with pdfLaTeX and without any package."""

import re
import unicodedata

from .maths import Formulas, is_placeholder

_SPECIAL = {
    **{letter: "\\" + letter for letter in "_&%$#{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "`": r"\`{}",
    # At the start of a row these two would be arguments of the \\ before it.
    "[": "{[}",
    "*": "{*}",
    "\u2013": "--",
    "\u2014": "---",
    "\u00b5": r"$\mu$",
    "\u00b1": r"$\pm$",
    "\u00d7": r"$\times$",
    "\u2212": "$-$",
    "\u2264": r"$\leq$",
    "\u2265": r"$\geq$",
}
# What pdfLaTeX sets with no package: letters with these accents, and these further letters.
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_LETTERS = "\u00df\u00e6\u00c6\u00f8\u00d8\u0153\u0152\u0142\u0141\u0131"
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma \
tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
GREEK = _GREEK.split()
_SPECIAL |= {
    unicodedata.lookup(
        f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.replace('mbda', 'mda')}"
    ): f"$\\{name}$"
    for name in GREEK
}
# About how wide letters are at \footnotesize, in points.
_NARROW, _LETTER, _CAPITAL, _WIDEST, _CODE = 2.6, 4.1, 6.0, 7.6, 38.0
_LINE_POINTS = 100  # a longer word in running text may break


def running_text(text: str, formulas: Formulas) -> str:
    """`text` as LaTeX for a caption or a note, with the `formulas` in it typeset."""
    return formulas.with_formulas(breakable(formulas.with_placeholders(text), _LINE_POINTS))


def escape(text: str) -> str:
    """Escape a text for LaTeX. It must have passed through `Formulas.with_placeholders`.

    A letter that pdfLaTeX has no font for shows there as its code, and as itself in XeLaTeX and
    LuaLaTeX.
    """
    parts = re.split("(?<=-)(?=-)", unicodedata.normalize("NFC", text))
    return "{}".join("".join(map(_letter, part)) for part in parts)


def breakable(text: str, most_points: float) -> str:
    """Escape a text as `escape` does, and allow line breaks in words wider than `most_points`."""
    words = []
    for word in unicodedata.normalize("NFC", text).split(" "):
        parts = [word]
        if points_wide(word) > most_points:
            parts = [x for part in re.split("(?<=[/_-])", word) for x in _cut(part, most_points)]
        words.append(r"\allowbreak{}".join(map(escape, parts)))
    return " ".join(words)


def _cut(word: str, most_points: float) -> list[str]:
    parts = [""]
    for letter in word:
        if parts[-1] and points_wide(parts[-1] + letter) > most_points:
            parts.append("")
        parts[-1] += letter
    return parts


def points_wide(text: str) -> float:
    """The approximate width of a text in a table, in points."""
    return sum(map(_letter_points, text))


def _letter_points(letter: str) -> float:
    if not _has_font(letter):
        return _CODE
    if letter in " .,:;'()[]/ijlt":
        return _NARROW
    if letter in "MW@":
        return _WIDEST
    is_wide = letter.isupper() or letter in "mw%&+-=<>" or is_placeholder(letter)
    return _CAPITAL if is_wide else _LETTER


def _has_font(letter: str) -> bool:
    bare = unicodedata.normalize("NFD", letter).rstrip(_ACCENTS)
    is_latin = (ord(letter) < 0x180 and bare.isascii()) or letter in _LETTERS
    return is_latin or letter in _SPECIAL or is_placeholder(letter)


def _letter(letter: str) -> str:
    if _has_font(letter):
        return _SPECIAL.get(letter, letter)
    return rf"{{\ifdefined\Umathchar {letter}\else(U+{ord(letter):04X})\fi}}"
