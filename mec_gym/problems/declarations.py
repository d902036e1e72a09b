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

# A `Field` cannot have these names, which are attributes of an env or columns of an export.
_RESERVED = (
    *("own", "objective", "config", "frame", "spec", "metadata", "render_mode", "action"),
    *("episode", "step", "server", "user", "observation", "schedule", "optimum", "bound", "proved"),
)


class _ForTheProgram:
    """A default that only the linear program needs. On a problem without one, it reads as ()."""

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
    # `register_problem` stores the baselines here, so that they are pickled for worker processes.
    rivals: Any = None
    has_program = False  # these two follow from the methods that a subclass defines
    has_own_judge = False

    def __getstate__(self) -> dict[str, Any]:
        """Leave out cached properties, since a copy may be given other declarations."""
        members = inspect.getmembers(type(self), lambda each: isinstance(each, cached_property))
        derived = {name for name, _ in members} - {"metrics"}  # an instance may set its own metrics
        return {name: value for name, value in vars(self).items() if name not in derived}

    @cached_property
    def metrics(self) -> tuple[Metric, ...]:
        """The columns of a table of results. By default, the objective and the score."""
        return self.objective, SCORE

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The names of the features, in their order along the observation's last axis."""
        return tuple(feature.name for feature in self.features)

    def column_of(self, feature: Feature) -> int | None:
        """Return the feature's index along the observation's last axis, or None if it is absent.

        A logarithmic feature is found even if the problem gives it another reference value.
        """
        return self._columns.get((feature.name, feature.reference is None))

    @cached_property
    def _columns(self) -> dict[tuple[str, bool], int]:
        return {(name, scale is None): index for index, (name, scale) in enumerate(self.features)}

    @property
    def independent_frames(self) -> bool:
        """Whether an action never affects a later frame, as in a contextual bandit.

        The right discount factor is then 0.
        """
        return not self.carried

    @property
    def keyword_named(self) -> dict[str, Keyword]:
        """All keywords that the problem declares, as a dict from names to `Keyword` objects.

        They are `keywords`, the keywords that every env has, one for each of `own_fields`, and
        `sharing` and `max_vms` if the problem supports them.
        """
        named = {each.name: each for each in self.keywords}
        for keyword in (*IN_EVERY_ENV, *self._field_keywords):
            named.setdefault(keyword.name, keyword)
        for keyword in (SHARING, MAX_VMS) if self.supports_sharing else ():
            if keyword.name not in (*self.fields, *self.carried, *self.refused):
                named.setdefault(keyword.name, keyword)
        return named

    @property
    def settable(self) -> dict[str, Keyword]:
        """The keywords of `keyword_named`, followed by those that replace a scenario's numbers."""
        return self.keyword_named | SCENARIO_NUMBERS | self.keyword_named

    @property
    def keywords_with_distributions(self) -> set[str]:
        """The names of the keywords in `settable` that also take a distribution."""
        return {name for name, each in self.settable.items() if isinstance(each, DrawnKeyword)}

    @cached_property
    def field_named(self) -> dict[str, Field]:
        """The `Field` objects of `own_fields`, by name."""
        listed = self.own_fields if isinstance(self.own_fields, tuple | list) else ()
        return {each.name: each for each in listed if isinstance(each, Field)}

    @cached_property
    def _field_keywords(self) -> tuple[Keyword, ...]:
        return tuple(map(FieldKeyword.of, self.field_named.values()))

    @cached_property
    def frame_fields(self) -> tuple[str, ...]:
        """The names of the fields that do not depend on actions, from `fields` and `own_fields`."""
        names = [*self.fields, *self.field_named]
        if not self.has_program:  # otherwise frames would show a default, not the keyword's value
            names += [name for name in SHARED_FIELDS if name in self.keyword_named]
        return tuple(dict.fromkeys(names))

    @cached_property
    def keyword_fields(self) -> tuple[str, ...]:
        """The names in `fields` that no scenario has, and that take a keyword's value instead."""
        own = (name for name in self.fields if name not in (*SCENARIO_FIELDS, *self.field_named))
        return tuple(name for name in own if name in self.keyword_named)

    @property
    def drawn_fields(self) -> tuple[str, ...]:
        """The names in `fields` whose values the scenario or a sampler must provide."""
        others = (*self.keyword_fields, *self.field_named)
        return tuple(name for name in self.frame_fields if name not in others)

    @property
    def field_defaults(self) -> dict[str, np.ndarray]:
        """The default values of the fields that a frame may leave out, by name.

        A field whose default is a distribution is not included.
        """
        keywords, names = self.keyword_named, (*self.keyword_fields, *self.field_named)
        return scalars({name: keywords[name].default for name in names})

    @cached_property
    def per_frame_fields(self) -> dict[str, bool]:
        """For each field name, whether the field is one number per frame and not one per user."""
        shared = [*self.keyword_fields]
        shared += [name for name, field in self.field_named.items() if field.per_frame]
        own = {name: name in shared for name in (*self.frame_fields, *self.carried)}
        return own | {name: PER_FRAME[name] for name in FRAME_FIELDS}

    def declare_fields(self) -> tuple[str, ...]:
        """Register the problem's fields that are not built into `Frame`, and return their names.

        From then on, `Frame` accepts them as keyword arguments.
        """
        per_frame = self.per_frame_fields
        own = tuple(name for name in per_frame if name not in FRAME_FIELDS)
        for name in own:
            declare_field(name, per_frame[name])
        for name, field in self.field_named.items():
            declare_field(name, field.per_frame)  # raises if a built-in field has another shape
        KNOWN_FIELDS.update(self.field_named)
        return own


def scalars(values: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The entries of `values` that are single numbers, as arrays without axes."""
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
    if problem.own_fields and not fields:  # a user's class may use the name for something else
        warnings.warn(
            f"{the_problem} has own_fields that are not Fields, so they are not drawn", stacklevel=4
        )
    elif len(fields) < len(problem.own_fields or ()):
        raise ValueError(f"{the_problem} must have only Fields in own_fields, each name once")
    has_servers = len(problem.axes) > 1
    of_frames = FRAME_FIELDS if has_servers else ()
    of_scenarios = (*SCENARIO_FIELDS, *keys_of_file(has_servers), *of_frames)
    in_use = (*problem.carried, *(each.name for each in (*problem.keywords, *IN_EVERY_ENV)))
    for name in fields:
        if name in of_scenarios:
            raise ValueError(
                f"{the_problem} cannot have a Field named {name!r}, as scenarios have that name. "
                "List it in `fields` and set it in the scenario, or choose another name."
            )
        if name in (*in_use, *_RESERVED):
            raise ValueError(
                f"{the_problem} cannot have a Field named {name!r}, as that name is in use. "
                "Choose another."
            )


def _check_action(problem: Declarations, the_problem: str) -> None:
    action = problem.action
    if isinstance(action, type) and issubclass(action, ActionKind):
        raise ValueError(f"{the_problem} needs an instance, as in action = {action.__name__}(...)")
    if not isinstance(action, ActionKind):
        if action is not None and not callable(action):  # the name may mean something else
            warnings.warn(
                f"{the_problem} has an action that is none of YesOrNo(), Choices(n), Servers() and "
                "Shares(), so it does not set the action space",
                stacklevel=4,
            )
        return
    if isinstance(action, Servers) and "num_servers" not in problem.axes:
        raise ValueError(f"{the_problem} has no axis num_servers for Servers(). Subclass Network.")
    if not problem.has_own_judge and not isinstance(action, type(problem.solved_action) | Servers):
        raise ValueError(f"{the_problem} must define judge, to compute the results of {action}")
    if problem.has_masks and action.choices is None:
        raise ValueError(f"{the_problem} cannot mask shares. Set has_masks = False.")
