"""The flags that say how an agent learns, for `train` and `sweep`."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated

from typer import Option

from ..agents.recipes import AGENT_NAMED
from ..agents.tuning import Tuning

AGENTS_HELP = " ".join(f"{name}: {agent.summary}" for name, agent in AGENT_NAMED.items())
LEARNING_RATE_HELP = "How far one update moves the weights, at most. Default: the agent's own."
HIDDEN_HELP = "The width of each layer of the network, as in 128,128. Default: the agent's own."
# click keeps the lines of a paragraph that starts with \b.
TUNING_NAMES = "\b\nNames for --tune. One that the agent does not use is refused.\n" + "\n".join(
    f"  {name:<15}{field.description}" for name, field in Tuning.model_fields.items()
)

Ranges = Annotated[
    list[str] | None,
    Option(
        "--range",
        metavar="NAME=LOW:HIGH",
        help="Let an env setting vary in training, so that one policy suits many: num_users=3:100, "
        "deadline=25ms:120ms, or a list such as scenario=cell,paper. Repeat it for more settings. "
        "The run is still scored at the one setting that the other flags give.",
    ),
]
InitFrom = Annotated[
    str | None,
    Option(
        metavar="RUN",
        help="Start from the weights of a finished run's folder, or of 'pretrained', the policy "
        "that comes with mec-gym. Default: random weights.",
    ),
]


def assignments(flag: str, texts: Sequence[str] | None) -> Iterator[tuple[str, str]]:
    """The name and the value's text in each NAME=VALUE that `flag` was given."""
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise ValueError(f"{flag} takes NAME=VALUE, got {text!r}")
        yield name.lower().replace("-", "_"), value


def once_each(pairs: Iterable[tuple[str, str | None]]) -> dict[str, str]:
    """The values that were given, by name. A name with two values is refused."""
    values: dict[str, str] = {}
    for name, value in pairs:
        if value is not None and values.setdefault(name, value) != value:
            raise ValueError(f"{name} is given twice, as {values[name]} and as {value}")
    return values
