"""Sentences for the captions of a benchmark's plots."""

from collections import defaultdict

from ..evaluation.reference_checks import BEATEN
from ..problems.metrics import EXACT_SHARE, FAIRNESS, INFEASIBLE_SHARE, Metric
from ..problems.utility import is_relative
from ..tables import joined_with_and, percent
from .outcomes import Outcomes

_IN_WORDS = {  # those metrics whose labels are too short for a sentence
    EXACT_SHARE: "percentage of frames in which the optimum is reached",
    INFEASIBLE_SHARE: "percentage of infeasible schedules",
    FAIRNESS: "fairness (Jain's index of the users' bits)",
}


def opening(benchmark: Outcomes, what: str) -> str:
    """The first sentence of a caption, which says `what` is shown, and at which settings."""
    where = f" ({benchmark.title})" if benchmark.title else ""
    return f"{what[0].upper()}{what[1:]}{where}."


def quantity(benchmark: Outcomes, metric: Metric) -> str:
    """The words for what a plot of the metric shows, to begin a sentence with."""
    in_words = (words for known, words in _IN_WORDS.items() if known == metric)
    label = next(in_words, benchmark.metric_label(metric))
    if is_relative(metric) and metric.higher_is_better:
        return f"the optimality gap, which is {metric.best:g} minus the {label},"
    return f"the {label}"


def about_means(benchmark: Outcomes, metric: Metric) -> list[str]:
    """Sentences that explain a plot's points and error bars, and the reference."""
    said = [f"Points are means over {benchmark.episodes_text}, with {benchmark.intervals_text}."]
    for seeds, methods in methods_by_seeds(benchmark).items():
        said.append(f"For {methods}, a point is the interquartile mean of {seeds} seeds.")
    return [*said, *about_reference(benchmark, metric)]


def methods_by_seeds(benchmark: Outcomes) -> dict[str, str]:
    """For each number of seeds above 1, the names of the methods that have that many."""
    methods = defaultdict(list)
    for method in benchmark.methods:
        if seeds := benchmark.seeds_text(method):
            methods[seeds].append(method)
    return {seeds: joined_with_and(names) for seeds, names in methods.items()}


def about_reference(benchmark: Outcomes, metric: Metric) -> list[str]:
    """Sentences for the case that the optimality gap is not measured from a proved optimum."""
    if not is_relative(metric):
        return []
    results, said = benchmark.all_results, []
    if gaps := [each.basis.gap for each in results if each.basis.gap is not None]:
        said.append(results[0].basis.note)
        said.append(f"The best plan found is within {percent(max(gaps))} of that bound.")
    elif any(result.unproved_frames for result in results):
        said.append("On some frames the search ran out of time, and a bound replaces the optimum.")
    if any(note.startswith(BEATEN) for result in results for note in result.notes):
        said.append("A policy beats the reference, which is not optimal. Its gap is drawn as 0.")
    return said
