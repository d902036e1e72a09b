"""Learning curves: a policy's result on validation frames during its training."""

import json
import math
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..baselines.catalogue import baselines_of, main_metric
from ..baselines.search import WorkLimit
from ..envs.registry import DEFAULT_ENV, bare_id
from ..extras import require_extra, version_of
from ..files.text import MIB, decode, read_bytes
from ..files.writing import json_text, refuse_existing, write_atomically
from ..model.checks import check_version, whole_number
from ..problems import EnvConfig
from ..problems.actions import MAX_ENUMERATED_ACTIONS
from ..problems.keywords import ServerKeyword
from ..problems.metrics import SCORE
from ..problems.utility import is_relative
from .evaluator import VALIDATION_SEED, Evaluator
from .given_env import Wrap, read_call, wrap_keywords
from .naming import named
from .policies import Policy
from .policy_results import ScoringNote, warn_of_notes
from .randomness import generators_restored
from .results import Curve
from .setting_values import setting_value

CURVE_FORMAT = 1
MAX_CURVE_BYTES = 16 * MIB
_KIND = "learning curve"


class LearningCurve:
    """How a policy does as it learns. Pass it to `Method(policy, curves=...)` to have it plotted.

    It scores on validation frames: the same each time, and never those of `evaluate` or of a suite.
    So a model may be picked by its curve.

    Args:
        env_id, takes, wrap, **keywords: as in `evaluate`.
        episodes: the number of episodes for each point. By default at most 32, and fewer for a
            large env.

    Attributes:
        steps, values: lists with an entry for each point.
        metric: the metric that the values measure: "score", or for the queue "cost", in SI units.
        setting: the env's id and keywords. An object is given by its name and a checksum.
        unproved_frames: the number of validation frames on which a bound replaces the optimum.
    """

    unproved_frames = 0  # also for a copy that an earlier release has pickled

    def __init__(
        self,
        env_id: Any = DEFAULT_ENV,
        *,
        takes: str = "observation",
        wrap: Wrap = None,
        episodes: int | None = None,
        **keywords: Any,
    ) -> None:
        of_wrap = wrap_keywords(keywords, [wrap], [env_id])
        self._given = given = read_call(env_id, keywords, takes, wrap, of_wrap)
        self._evaluator: Evaluator | None = validation(given.config, episodes)
        self.steps: list[int] = []
        self.values: list[float] = []
        self.metric = main_metric(given.config).name
        setting = {"env": bare_id(given.config.env_id), **_keywords(given.config), **given.extras}
        self.setting = {name: setting_value(value) for name, value in setting.items()}

    @generators_restored()
    def record(self, step: int, policy: Any) -> float:
        """Score a policy after `step` training steps, add the point to the curve, and return it.

        `policy` is anything that `evaluate` takes, and the result is its value of `metric`. The
        global random generators are restored afterwards, so recording does not change the training.
        """
        if self._evaluator is None:
            raise ValueError(
                "A loaded curve, or a copy, has no env to score on. To continue it, give its steps "
                "and values to a new LearningCurve."
            )
        step = whole_number("step", step, 0, 2**62)
        if self.steps and step <= self.steps[-1]:
            raise ValueError(
                f"step must rise, but {step:,} follows {self.steps[-1]:,}. Each training needs a "
                "LearningCurve of its own."
            )
        played = named(policy).only_member(self._given).on(self._given, VALIDATION_SEED)
        value, self.unproved_frames = curve_point(self._evaluator, played)
        self.steps.append(step)
        self.values.append(value)
        return value

    def callback(self, every: int) -> Any:
        """A callback for SB3's `learn(callback=...)` that records a point every `every` steps.

        Steps are env steps, counted over all envs.
        """
        every = whole_number("every", every, 1, 2**62)
        require_extra("train")
        from stable_baselines3.common.callbacks import BaseCallback

        record = self.record

        class Recorder(BaseCallback):
            due = 0  # the step of a pending point, recorded after any update that follows it

            def _on_step(self) -> bool:
                self._on_training_end()
                now = self.num_timesteps
                self.due = now if now // every > (now - self.model.n_envs) // every else 0
                return True

            def _on_training_end(self) -> None:
                if self.due:
                    record(self.due, self.model)
                self.due = 0

        return Recorder()

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the curve as JSON.

        Raises:
            FileExistsError: if the file exists, unless `overwrite` is set.
        """
        refuse_existing([Path(path)], overwrite)
        about = {"format_version": CURVE_FORMAT, "kind": _KIND, "version": version_of()}
        write_atomically(Path(path), json_text(about | _points_of(self)._asdict()))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "LearningCurve":
        """Read a curve that `save` wrote. No further points can be recorded on it."""
        curve = cls.__new__(cls)
        vars(curve).update(_read(Path(path))._asdict(), _evaluator=None)
        return curve

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the points without the env, like a loaded curve, since `wrap` may be a lambda."""
        return _points_of(self)._asdict() | {"_evaluator": None}

    def __repr__(self) -> str:
        last = f", {self.metric} {self.values[-1]:.4g} at {self.steps[-1]:,}" if self.steps else ""
        return f"<LearningCurve on {self.setting.get('env')}: {len(self.steps)} points{last}>"


def validation(config: EnvConfig, episodes: int | None = None) -> Evaluator:
    """The evaluator for a learning curve's validation episodes, by default few enough to be quick.

    The search for their reference is limited by work and not by time, so it is reproducible.
    """
    usual = 32
    seconds = 2.5 if is_relative(main_metric(config)) else 0.1  # a cost needs no reference
    if baselines_of(config).reference.whole_episodes:
        usual, seconds = min(max(1000 // config.links, 2), usual), 10.0
    elif config.problem.independent_frames:
        usual = min(max(32_000 // (config.num_users * config.episode_length), 4), usual)
    chosen = usual if episodes is None else episodes
    return Evaluator(config, chosen, VALIDATION_SEED, WorkLimit(seconds))


def curve_point(evaluator: Evaluator, policy: Policy) -> tuple[float, int]:
    """Score one point of a curve. Returns the main metric and the number of unproved frames.

    It warns if there are frames whose optimum is not proved, and of each note on the policy.
    """
    result = evaluator.evaluate(policy, timed=False)
    warn_of_notes([result], stacklevel=5)
    unproved = result.unproved_frames if is_relative(main_metric(evaluator.config)) else 0
    if unproved:
        warnings.warn(
            f"In {unproved:,} of {result.frames:,} validation frame(s) the optimum is not proved. "
            "A bound is used instead, so the policy may look worse in the curve than it is.",
            ScoringNote,
            stacklevel=4,
        )
    return float(result.ratios[result.main_metric].over()), unproved


def _keywords(config: EnvConfig) -> dict[str, Any]:
    """The env's keywords, without those of the server model that are as in the paper.

    Curves saved by earlier releases lack those keywords, and must compare equal.
    """
    known, changed = config.problem.keyword_named, config.server.keywords
    return {
        name: value
        for name, value in config.values.items()
        if name in changed or not isinstance(known.get(name), ServerKeyword)
    }


def _points_of(curve: LearningCurve) -> Curve:
    about = curve.metric, curve.setting, curve.unproved_frames
    return Curve([*curve.steps], [*curve.values], *about)


def _read(path: Path) -> Curve:
    from pydantic import TypeAdapter, ValidationError  # slow to import

    text, _ = decode(read_bytes(path, MAX_CURVE_BYTES), path)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(content, dict) or content.get("kind") != _KIND:
        raise ValueError(f"{path} is not a curve that LearningCurve.save wrote")
    check_version(str(path), content.get("format_version"), CURVE_FORMAT)
    try:
        values = [content.get(key, Curve._field_defaults.get(key)) for key in Curve._fields]
        curve = TypeAdapter(Curve).validate_python(values)
    except ValidationError as error:
        first = error.errors()[0]
        key = Curve._fields[int(first["loc"][0])]
        raise ValueError(f"{path} is damaged. In {key}: {first['msg']}") from None
    if len(curve.steps) != len(curve.values) or curve.steps != sorted(set(curve.steps)):
        raise ValueError(f"{path} is damaged: it needs rising steps, and a value for each")
    return curve._replace(values=[math.nan if each is None else each for each in curve.values])


def by_method(
    settings: Iterable[Iterable[tuple[str, Any]]], config: EnvConfig
) -> dict[str, list[Curve]]:
    """Collect the curves of each method. A curve that several settings share is listed once.

    `settings` has, for each setting that is scored, pairs of a method's name and a curve or its
    path.
    """
    methods: dict[str, list[Curve]] = {}
    for given in settings:
        earlier = [(method, curve) for method, curves in methods.items() for curve in curves]
        for method, each in given:
            if (pair := (method, _checked(each, method, config))) in earlier:
                earlier.remove(pair)  # two seeds may have equal curves
            else:
                methods.setdefault(method, []).append(pair[1])
    return methods


def _earlier_metric(config: EnvConfig) -> str:
    """The metric of curves that were saved by earlier releases.

    Those releases found an optimum by enumeration only for binary actions.
    """
    main, reference = main_metric(config), baselines_of(config).reference
    has_default_reference = reference.uses_judge or reference.kind == "rule"
    if not has_default_reference or config.problem.main_metric(config).name != SCORE.name:
        return main.name
    is_small = config.is_yes_or_no and 2**config.num_users <= MAX_ENUMERATED_ACTIONS
    return SCORE.name if is_small and config.problem.independent_frames else "objective"


def _checked(given: Any, method: str, config: EnvConfig) -> Curve:
    if isinstance(given, Curve):  # a stored run's
        return given if given.metric else given._replace(metric=_earlier_metric(config))
    curve = LearningCurve.load(given) if isinstance(given, str | os.PathLike) else given
    if not isinstance(curve, LearningCurve):
        raise ValueError(f"The curves of {method} must be LearningCurves, got {given!r}")
    if not curve.steps:
        raise ValueError(
            f"A curve of {method} has no points. Was `every` larger than the number of training "
            "steps?"
        )
    if curve.metric not in (wanted := main_metric(config).name, _earlier_metric(config)):
        raise ValueError(
            f"A curve of {method} shows the {curve.metric} on {curve.setting.get('env')}, but "
            f"these results are ranked by {wanted}"
        )
    return _points_of(curve)
