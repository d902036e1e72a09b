"""Score the policies of each setting, on several CPU cores if that is faster.

Users' own code always runs in this process, one setting after another in a fixed order. So it need
not be picklable, and whatever state it keeps, the numbers do not depend on the number of cores.
"""

import pickle
import warnings
from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing
from typing import Any, NamedTuple

from ..evaluation import Evaluation, Evaluator
from ..evaluation.episodes import Record
from ..evaluation.method_set import MethodSet
from ..evaluation.policies import Policy
from ..model.threads import set_num_threads
from ..processes import in_processes
from ..terminal import Bar, progress_bar

Result = Evaluation | ValueError

# Fewer frames than this are scored in less time than it takes to start the worker processes.
_FRAMES_WORTH_WORKERS = 100_000


class _Task(NamedTuple):
    """A worker's job: to play a policy at a setting, or without a policy the reference."""

    setting: int
    policy: Policy | None


def play_method_sets(
    evaluators: Sequence[Evaluator],
    method_sets: Sequence[MethodSet],
    labels: Sequence[str],
    jobs: int | None,
    progress: bool,
) -> Generator[tuple[int, str, Result], None, None]:
    """Score all policies, and yield (setting's index, policy's name, result) as each finishes."""
    order = sorted(range(len(method_sets)), key=lambda index: -evaluators[index].config.num_users)
    total = sum(
        e.frames * (len(x.policies) + 1) for e, x in zip(evaluators, method_sets, strict=True)
    )
    tasks = []
    if jobs != 1 and len(method_sets) > 1 and (jobs or total >= _FRAMES_WORTH_WORKERS):
        tasks = [_Task(index, None) for index in order]
        for index in order:
            ours = (each for each in method_sets[index].policies if not each.runs_users_code)
            tasks += [_Task(index, policy) for policy in ours if not policy.is_reference]
    done = set()
    with progress_bar("Scoring", total, progress) as bar:
        with closing(_scored_by_workers(evaluators, method_sets, tasks, jobs, bar)) as results:
            for index, name, result in results:
                done.add((index, name))
                yield index, name, result
        for index in order:
            evaluators[index].advance = bar.advance
            where = f" at {labels[index]}" if len(method_sets) > 1 else ""
            for policy in method_sets[index].policies:
                if (index, policy.name) not in done:
                    bar.describe(f"Scoring {policy.name}{where}")
                    yield index, policy.name, _or_error(evaluators[index].evaluate, policy)


def _or_error(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except ValueError as error:
        return error


def _scored_by_workers(
    evaluators: Sequence[Evaluator],
    method_sets: Sequence[MethodSet],
    tasks: Sequence[_Task],
    jobs: int | None,
    bar: Bar,
) -> Generator[tuple[int, str, Result], None, None]:
    """Play the tasks in worker processes, and yield results as `play_method_sets` does.

    A policy is scored once both its record and that of the reference have come back.
    """
    waiting: dict[int, list[tuple[Policy, Record | ValueError]]] = defaultdict(list)
    has_reference = set()
    with closing(_on_cores(evaluators, tasks, jobs)) as records:
        for (index, played), record in records:
            evaluator = evaluators[index]
            bar.advance(evaluator.frames)
            if played is not None:
                waiting[index].append((played, record))
            else:
                evaluator.best, evaluator.advance = record, bar.advance
                has_reference.add(index)
                oracles = [each for each in method_sets[index].policies if each.is_reference]
                waiting[index] += [(each, _or_error(evaluator.play, each)) for each in oracles]
            for policy, record in waiting.pop(index) if index in has_reference else ():
                if not isinstance(record, ValueError):
                    record = _or_error(evaluator.score, policy, record)
                yield index, policy.name, record


def _on_cores(
    evaluators: Sequence[Evaluator], tasks: Sequence[_Task], jobs: int | None
) -> Generator[tuple[_Task, Any], None, None]:
    """Yield each task with its record as it finishes. It stops early if the workers fail."""
    if not tasks:
        return
    import cloudpickle
    from joblib import cpu_count

    if (workers := min(jobs or cpu_count(), len(tasks))) < 2:
        return
    try:
        settings = [cloudpickle.dumps(evaluator) for evaluator in evaluators]
        packed = [
            (number, settings[task.setting], cloudpickle.dumps(task.policy))
            for number, task in enumerate(tasks)
        ]
        with closing(in_processes(_work, packed, workers, ordered=False)) as ended:
            for number, record, caught in ended:
                for warning in caught:
                    warnings.warn(warning, stacklevel=4)
                yield tasks[number], record
    except (pickle.PickleError, TypeError, ImportError, BrokenExecutor) as error:
        warnings.warn(f"Continuing with one core, as the workers failed: {error}", stacklevel=4)


def _work(packed: tuple[int, bytes, bytes]) -> tuple[int, Record | ValueError, list[Warning | str]]:
    """Play one task in a worker process. Returns its number, its record and any warnings."""
    set_num_threads(1)
    number, evaluator, policy = packed[0], pickle.loads(packed[1]), pickle.loads(packed[2])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        record = evaluator.best if policy is None else _or_error(evaluator.play, policy)
    return number, record, [each.message for each in caught]
