"""What a problem declares about its settings, frames and features, and what follows from that."""

import inspect
import warnings
from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..model.frame import FRAME_FIELDS, PER_FRAME, RATE_FIELDS, SHARED_FIELDS, declare_field
from ..scenarios.fields import KNOWN_FIELDS, Field
from ..scenarios.scenario import SCENARIO_FIELDS
from ..scenarios.toml_file import keys_of_file
from .actions import ActionKind, Servers, YesOrNo
from .features import Feature
from .keywords import (
    IN_EVERY_ENV,
    MAX_VMS,
    SCENARIO_NUMBERS,
    SHARED,
    SHARING,
    DrawnKeyword,
    FieldKeyword,
    Keyword,
)
from .metrics import SCORE, Metric

# An env has these attributes, or an export these columns, so a `Field` cannot be named so.
_RESERVED = (
    *("own", "objective", "config", "frame", "spec", "metadata", "render_mode", "action"),
    *("episode", "step", "server", "user", "observation", "schedule", "optimum", "bound", "proved"),
)


class _ForTheProgram:
    """A default that only the linear program needs. It is () on a problem without one."""

    def __init__(self, default: tuple[Any, ...]) -> None:
        self._default = default

    def __get__(
        self, problem: "Declarations | None", owner: "type[Declarations]"
    ) -> tuple[Any, ...]:
        asked = problem or owner
        return () if asked.has_own_judge and not asked.has_program else self._default


class Declarations:
    """The attributes that `Problem` describes, and what is derived from them."""

    name: str
    summary: str = ""
    bibtex: str = ""
    env_ids: ClassVar[Mapping[str, Mapping[str, Any]]] = {}
    keywords: tuple[Keyword, ...] = _ForTheProgram(SHARED)  # type: ignore[assignment]
    refused: ClassVar[Mapping[str, str]] = {}
    fields: tuple[str, ...] = _ForTheProgram(RATE_FIELDS + SHARED_FIELDS)  # type: ignore[assignment]
    own_fields: tuple[Field, ...] = ()
    kept_for_episode: tuple[str, ...] = ()
    carried: tuple[str, ...] = ()
    axes: tuple[str, ...] = ("num_users",)
    features: tuple[Feature, ...]
    action: ActionKind | None = None
    solved_action: ActionKind = YesOrNo()
    has_masks = False
    supports_sharing = False
    objective: Metric
    quantity: str = "objective"
    trade_off: tuple[str, str, str] | None = None
    rivals: Any = None  # `register_problem` puts them here, so that they travel to workers with it
    has_program = False  # these two follow from the methods that a subclass defines
    has_own_judge = False

    def __getstate__(self) -> dict[str, Any]:
        """A copy may be given other declarations, so it derives all that follows from them anew."""
        members = inspect.getmembers(type(self), lambda each: isinstance(each, cached_property))
        derived = {name for name, _ in members} - {"metrics"}  # which an instance may declare
        return {name: value for name, value in vars(self).items() if name not in derived}

    @cached_property
    def metrics(self) -> tuple[Metric, ...]:
        """The columns of a table of results. By default, the objective and the score."""
        return self.objective, SCORE

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The names along the observation's last axis."""
        return tuple(feature.name for feature in self.features)

    def column_of(self, feature: Feature) -> int | None:
        """Where the observation has this feature, at whatever reference. None if it is left out."""
        return self._columns.get((feature.name, feature.reference is None))

    @cached_property
    def _columns(self) -> dict[tuple[str, bool], int]:
        return {(name, scale is None): index for index, (name, scale) in enumerate(self.features)}

    @property
    def independent_frames(self) -> bool:
        """Whether an action never affects a later frame, so that the right discount is 0."""
        return not self.carried

    @property
    def keyword_named(self) -> dict[str, Keyword]:
        """Its `keywords`, those that every env has, each `Field`'s and the server's, by name."""
        named = {each.name: each for each in self.keywords}
        for keyword in (*IN_EVERY_ENV, *self._field_keywords):
            named.setdefault(keyword.name, keyword)
        for keyword in (SHARING, MAX_VMS) if self.supports_sharing else ():
            if keyword.name not in (*self.fields, *self.carried, *self.refused):
                named.setdefault(keyword.name, keyword)
        return named

    @property
    def settable(self) -> dict[str, Keyword]:
        """`keyword_named`, and after those the numbers that a scenario may have."""
        return self.keyword_named | SCENARIO_NUMBERS | self.keyword_named

    @property
    def keywords_with_distributions(self) -> set[str]:
        """The names of those of `settable` that also take a distribution."""
        return {name for name, each in self.settable.items() if isinstance(each, DrawnKeyword)}

    @cached_property
    def field_named(self) -> dict[str, Field]:
        """`own_fields` by name."""
        listed = self.own_fields if isinstance(self.own_fields, tuple | list) else ()
        return {each.name: each for each in listed if isinstance(each, Field)}

    @cached_property
    def _field_keywords(self) -> tuple[Keyword, ...]:
        return tuple(map(FieldKeyword.of, self.field_named.values()))

    @cached_property
    def frame_fields(self) -> tuple[str, ...]:
        """The names in `fields` and `own_fields`, which a frame holds before any action."""
        names = [*self.fields, *self.field_named]
        if not self.has_program:  # or the frames would show a default in place of the keyword
            names += [name for name in SHARED_FIELDS if name in self.keyword_named]
        return tuple(dict.fromkeys(names))

    @cached_property
    def keyword_fields(self) -> tuple[str, ...]:
        """Those of `fields` that no scenario has, and that take a keyword's value."""
        own = (name for name in self.fields if name not in (*SCENARIO_FIELDS, *self.field_named))
        return tuple(name for name in own if name in self.keyword_named)

    @property
    def drawn_fields(self) -> tuple[str, ...]:
        """Those of `fields` that the scenario or a sampler must give."""
        others = (*self.keyword_fields, *self.field_named)
        return tuple(name for name in self.frame_fields if name not in others)

    @property
    def field_defaults(self) -> dict[str, np.ndarray]:
        """The numbers for fields that a frame may leave out. A distribution is no such default."""
        keywords, names = self.keyword_named, (*self.keyword_fields, *self.field_named)
        return scalars({name: keywords[name].default for name in names})

    @cached_property
    def per_frame_fields(self) -> dict[str, bool]:
        """For each name that its frames may hold, whether that is one number for all users."""
        shared = [*self.keyword_fields]
        shared += [name for name, field in self.field_named.items() if field.per_frame]
        own = {name: name in shared for name in (*self.frame_fields, *self.carried)}
        return own | {name: PER_FRAME[name] for name in FRAME_FIELDS}

    def declare_fields(self) -> tuple[str, ...]:
        """Let `Frame` hold those of the problem's fields that it lacks, and return their names."""
        per_frame = self.per_frame_fields
        own = tuple(name for name in per_frame if name not in FRAME_FIELDS)
        for name in own:
            declare_field(name, per_frame[name])
        for name, field in self.field_named.items():
            declare_field(name, field.per_frame)  # raises if `Frame` has it in the other way
        KNOWN_FIELDS.update(self.field_named)
        return own


def scalars(values: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Those of the values that are single numbers, as arrays."""
    return {name: np.asarray(x, float) for name, x in values.items() if np.isscalar(x)}


def check_declarations(problem: Declarations) -> None:
    """Raise a ValueError that names the first mistake in what a problem declares."""
    if isinstance(problem, type) or not isinstance(problem, Declarations):
        raise ValueError(f"Expected an instance of a Problem, such as Updates(), got {problem!r}")
    for member in ("name", "features"):
        if not hasattr(problem, member):
            raise ValueError(f"{type(problem).__name__} must declare its {member}")
    the_problem = f"The {problem.name} problem"
    if not problem.has_program and not (problem.has_own_judge and hasattr(problem, "objective")):
        raise ValueError(f"{the_problem} must declare an objective, and define judge")
    for member, kind in (("features", Feature), ("metrics", Metric), ("own_fields", Field)):
        if isinstance(getattr(problem, member, None), kind):
            raise ValueError(
                f"{the_problem} must give its {member} as a tuple. Is a comma missing?"
            )
    if twice := [name for name, count in Counter(problem.feature_names).items() if count > 1]:
        raise ValueError(f"{the_problem} has the feature {twice[0]!r} twice")
    _check_own_fields(problem, the_problem)
    _check_action(problem, the_problem)


def _check_own_fields(problem: Declarations, the_problem: str) -> None:
    fields = problem.field_named
    if problem.own_fields and not fields:  # it may be an attribute with another meaning
        warnings.warn(
            f"{the_problem} has own_fields that are no Fields, and are not drawn", stacklevel=4
        )
    elif len(fields) < len(problem.own_fields or ()):
        raise ValueError(f"{the_problem} must have only Fields in own_fields, each name once")
    has_servers = len(problem.axes) > 1
    of_scenarios = (*SCENARIO_FIELDS, *keys_of_file(has_servers), *(FRAME_FIELDS * has_servers))
    in_use = (*problem.carried, *(each.name for each in (*problem.keywords, *IN_EVERY_ENV)))
    for name in fields:
        if name in of_scenarios:
            raise ValueError(
                f"{the_problem} cannot have a Field named {name!r}, as scenarios have that name. "
                "List it in `fields` and set it in the scenario, or choose another name."
            )
        if name in (*in_use, *_RESERVED):
            raise ValueError(f"{the_problem} cannot have a Field named {name!r}: that is in use")


def _check_action(problem: Declarations, the_problem: str) -> None:
    action = problem.action
    if isinstance(action, type) and issubclass(action, ActionKind):
        raise ValueError(f"{the_problem} needs an instance, as in action = {action.__name__}(...)")
    if not isinstance(action, ActionKind):
        if action is not None and not callable(action):  # it may have another meaning
            warnings.warn(
                f"{the_problem} has an action that is none of YesOrNo(), Choices(n), Servers() and "
                "Shares(), so it does not set the action space",
                stacklevel=4,
            )
        return
    if isinstance(action, Servers) and "num_servers" not in problem.axes:
        raise ValueError(f"{the_problem} has no axis num_servers for Servers(). Subclass Network.")
    if not problem.has_own_judge and not isinstance(action, type(problem.solved_action) | Servers):
        raise ValueError(f"{the_problem} must define judge, to say what {action} brings about")
    if problem.has_masks and action.choices is None:
        raise ValueError(f"{the_problem} cannot mask shares. Set has_masks = False.")
