"""Labels that contain formulas. Any other label is plain text, even between dollar signs."""

import re
from collections.abc import Callable, Iterable

from ..files.writing import printable

_FORMULA = re.compile(r"\$[^$]+\$")
_NO_WIDTH = re.compile(r"\\(?:math|text)\w*|(?<=\\\w)[a-zA-Z]+|[\\${}^_ ]")
# Letters of a private-use plane of Unicode, which `printable` removes from users' text.
_FILLER = "\U000f0000"
_PLACEHOLDER = re.compile("[\U000f0001-\U000ffffd]")


class Math(str):
    r"""A label in which the parts between dollar signs are formulas, as in `Math("Ours, $N=4$")`.

    Use it as the name of a policy or of a scenario. Plots, LaTeX and Markdown typeset the formulas.
    Everywhere else it is the same as the plain string.

    Args:
        text: the label. Its formulas are LaTeX that Matplotlib can draw too, such as `$\alpha_i$`.

    Raises:
        ValueError: if a dollar sign has no partner, or a formula cannot be drawn.
    """

    __slots__ = ()

    def __new__(cls, text: str) -> "Math":
        formulas = _FORMULA.findall(text) if isinstance(text, str) else []
        if not formulas or "$" in _FORMULA.sub("", text):
            raise ValueError(
                f'Math needs each formula between two dollar signs, as in "$N=4$", got {text!r}'
            )
        for formula in formulas:
            _check_formula(formula)
        return super().__new__(cls, text)


def _check_formula(formula: str) -> None:
    from matplotlib.mathtext import MathTextParser  # Matplotlib is slow to import

    if not (formula.isascii() and formula.isprintable()):
        raise ValueError(
            f"The formula {formula!r} has a letter that pdfLaTeX cannot set in a formula. Write "
            r'commands in a raw string, as in Math(r"$\alpha$").'
        )
    try:
        MathTextParser("path").parse(formula)
    except ValueError as error:
        cause = str(error).strip().splitlines()[-1]
        raise ValueError(f"Matplotlib cannot draw the formula {formula}: {cause}") from None


class Formulas:
    """Keeps the formulas of some labels whole, while a text that has them is wrapped and escaped.

    Args:
        labels: the labels whose parts between dollar signs are formulas.
    """

    def __init__(self, labels: Iterable[str] = ()) -> None:
        self._labels = sorted({printable(each).strip() for each in labels}, key=len, reverse=True)
        self._formulas = sorted({x for label in self._labels for x in _FORMULA.findall(label)})

    def with_placeholders(self, text: str) -> str:
        """The printable text, with each formula replaced by a placeholder of about its width."""
        text = printable(text)
        for label in self._labels:
            if label in text:
                text = text.replace(label, _FORMULA.sub(self._placeholder, label))
        return text

    def _placeholder(self, match: re.Match[str]) -> str:
        letter = chr(ord(_FILLER) + 1 + self._formulas.index(match[0]))
        return letter + _FILLER * len(_NO_WIDTH.sub("", match[0]))

    def with_formulas(self, text: str, change: Callable[[str], str] = str) -> str:
        """Put the formulas back in place of their placeholders, with `change` applied to each."""

        def formula(match: re.Match[str]) -> str:
            return change(self._formulas[ord(match[0]) - ord(_FILLER) - 1])

        return _PLACEHOLDER.sub(formula, text.replace(_FILLER, ""))


NO_FORMULAS = Formulas()


def is_placeholder(letter: str) -> bool:
    """Whether the letter is part of a placeholder that `Formulas` has put for a formula."""
    return letter >= _FILLER
