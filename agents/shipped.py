"""Where the pretrained policies are: a stored run for each problem, in a folder of its name."""

from pathlib import Path

from ..problems import EnvConfig

PRETRAINED = "pretrained"
FOLDER = Path(__file__).parent / "weights"


class OutsideTrainingWarning(UserWarning):
    """A pretrained policy is used on a setting, scenario or utility that it never trained on."""


def shipped_problems() -> list[str]:
    """The names of the problems that have a pretrained policy."""
    return sorted(file.parent.name for file in FOLDER.glob("*/weights.safetensors"))


def has_pretrained(config: EnvConfig) -> bool:
    """Whether a policy ships for the problem of `config`. It needs no extra."""
    return config.objective in shipped_problems()


def shipped_folder(problem: str) -> Path:
    """The run that ships for the problem of this name."""
    if problem not in (names := shipped_problems()):
        raise ValueError(
            f"No pretrained policy ships for the {problem} problem, only for: {', '.join(names)}"
        )
    return FOLDER / problem
