"""Score each setting's field, on several cores if that pays.

Users' own code always runs in this process, one setting after another in a fixed order. So it need
not be picklable, and whatever state it keeps, the numbers do not depend on the number of cores.
"""

import pickle
import warnings
from collections.abc import Generator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing
from typing import Any

from ..evaluation import Evaluation, Evaluator
from ..evaluation.episodes import Record
from ..evaluation.policies import Policy
from ..model.threads import set_num_threads
from ..processes import in_processes
from ..terminal import progress_bar
from .contestants import Field

Scores = dict[str, Evaluation | ValueError]

# Less than this is done before workers have started.
_FRAMES_WORTH_WORKERS = 100_000


def play_fields(
    evaluators: Sequence[Evaluator],
    fields: Sequence[Field],
    labels: Sequence[str],
    jobs: int | None,
    progress: bool,
) -> list[Scores]:
    """Per setting, each policy's result by name. With several, a failure is a result too."""
    order = sorted(range(len(fields)), key=lambda index: -evaluators[index].config.num_users)
    ours = [[each for name, each in f.policies.items() if name not in f.own] for f in fields]
    total = sum(e.frames * (len(f.policies) + 1) for e, f in zip(evaluators, fields, strict=True))
    worth_it = jobs != 1 and len(fields) > 1 and (jobs or total >= _FRAMES_WORTH_WORKERS)
    tasks = [(evaluators[index], ours[index]) for index in order] if worth_it else []
    scores: list[Scores] = [{} for _ in fields]
    with progress_bar("Scoring", total, progress) as bar, closing(_on_cores(tasks, jobs)) as done:
        for index in order:
            evaluator, where = evaluators[index], f" at {labels[index]}" * (len(fields) > 1)
            bar.describe(f"Scoring{where}")
            if finished := next(done, None):
                evaluator.best, scores[index] = finished
                bar.advance(evaluator.frames * (len(scores[index]) + 1))
            evaluator.advance = bar.advance
            for name, policy in fields[index].policies.items():
                if name not in scores[index]:
                    bar.describe(f"Scoring {name}{where}")
                    scores[index][name] = _score(evaluator, policy)
                if isinstance(failure := scores[index][name], ValueError):
                    _report(failure, f"{name} was not run{where}", fatal=len(fields) == 1)
    return scores


def _score(evaluator: Evaluator, policy: Policy) -> Evaluation | ValueError:
    try:
        return evaluator.evaluate(policy)
    except ValueError as error:
        return error


def _report(failure: ValueError, what: str, fatal: bool) -> None:
    if fatal:
        raise failure
    warnings.warn(f"{what}. {failure}", stacklevel=4)


def _on_cores(
    tasks: Sequence[Any], jobs: int | None
) -> Generator[tuple[Record, Scores], None, None]:
    """The tasks' results in order. It stops early if workers cannot do them."""
    if not tasks:
        return
    import cloudpickle
    from joblib import cpu_count

    if (workers := min(jobs or cpu_count(), len(tasks))) < 2:
        return
    try:
        packed = [cloudpickle.dumps(task) for task in tasks]
        for best, scores, caught in in_processes(_work, packed, workers):
            for warning in caught:
                warnings.warn(warning, stacklevel=4)
            yield best, scores
    except (pickle.PickleError, TypeError, ImportError, BrokenExecutor) as error:
        warnings.warn(f"Going on with one core, as workers failed: {error}", stacklevel=4)


def _work(packed: bytes) -> tuple[Record, Scores, list[Warning | str]]:
    """On a worker."""
    set_num_threads(1)
    evaluator, policies = pickle.loads(packed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        scores = {policy.name: _score(evaluator, policy) for policy in policies}
    return evaluator.best, scores, [each.message for each in caught]
