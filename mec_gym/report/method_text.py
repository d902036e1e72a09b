"""A paragraph that says how a benchmark's results were made, and BibTeX for its sources."""

import re

from ..evaluation.policy_results import Evaluation
from ..evaluation.statistics import BOOTSTRAP, RESAMPLES, SKEW_ALLOWANCE
from ..extras import version_of
from ..model.sharing import INTERFERENCE
from ..problems import EnvConfig
from ..problems.keywords import takes_sharing
from ..tables import joined_with_and
from ..tables.markdown import escape
from .captions import methods_by_seeds
from .outcomes import Outcomes
from .tables import setting_notes

_MEC_GYM = """@misc{mecgym,
  author = {{The mec-gym authors}},
  title  = {{mec-gym}: {Gymnasium} Environments for Computation Offloading},
  note   = {version VERSION}
}"""
_THE_PAPER = """@article{liang2018multiuser,
  author  = {Liang, Zezu and Liu, Yuan and Lok, Tat-Ming and Huang, Kaibin},
  title   = {Multiuser Computation Offloading and Downloading for Edge Computing with
             Virtualization},
  journal = {arXiv:1811.07517},
  year    = {2018}
}"""
_KEY = re.compile(r"@\w+\s*\{\s*([^,\s]+)\s*,")
_REFERENCES = {
    "optimum": "the exact optimum of each frame",
    "per-frame optimum": "the best schedule for each frame alone",
    "bound": "a proved bound on plans that know the future",
}


def bibliography(benchmark: Outcomes) -> str:
    """The text of mec-gym.bib."""
    return "\n\n".join([_MEC_GYM.replace("VERSION", version_of()), *_sources(benchmark)]) + "\n"


def _sources(benchmark: Outcomes) -> list[str]:
    return list(dict.fromkeys(x for each in benchmark.outcomes for x in _sources_of(each.config)))


def _sources_of(config: EnvConfig) -> list[str]:
    """The BibTeX entries for an env.

    They are the problem's own, and the paper by Liang et al. if the env uses that paper's linear
    program or its interference model.
    """
    problem = config.problem.base
    sources = [problem.bibtex] if _KEY.search(str(problem.bibtex)) else []
    has_interference = takes_sharing(problem.keyword_named) and config["sharing"] == INTERFERENCE
    if has_interference or (problem.has_program and problem.is_linear):
        sources.append(_THE_PAPER)
    return sources


def method_text(benchmark: Outcomes) -> str:
    """The text of method.md, which is one paragraph, and any notes on the results."""
    sentences = _what_ran(benchmark)
    if benchmark.all_results:
        first = benchmark.all_results[0]
        sentences += _policies(benchmark, first)
        sentences += _intervals(benchmark, first)
        sentences += _tests(benchmark, first)
    paragraphs = (" ".join(sentences), *setting_notes(benchmark))
    return "\n\n".join(escape(text, benchmark.formulas) for text in paragraphs) + "\n"


def _what_ran(benchmark: Outcomes) -> list[str]:
    said = [f"We used {benchmark.env_ids_text} of mec-gym {version_of()} (mecgym in mec-gym.bib)."]
    if keys := _KEY.findall("\n".join(_sources(benchmark))):
        said.append(f"The model is based on {joined_with_and(keys)}.")
    if benchmark.suite:
        said.append(f"The {len(benchmark)} settings are those of the suite {benchmark.suite}.")
    elif len(benchmark) > 1:
        axes = joined_with_and(benchmark.axes)
        said.append(f"There were {len(benchmark):,} settings, which differ in {axes}.")
    lengths = sorted({outcome.config.episode_length for outcome in benchmark.outcomes})
    frames = "the suite's own" if benchmark.suite else f"drawn with seed {benchmark[0].seed}"
    said.append(
        f"At each setting, all policies played the same {benchmark.episodes_text} of "
        f"{' or '.join(f'{length:,}' for length in lengths)} steps, {frames}."
    )
    return said


def _policies(benchmark: Outcomes, first: Evaluation) -> list[str]:
    names = joined_with_and(_with_own_name(benchmark, method) for method in benchmark.methods)
    kinds = dict.fromkeys(result.basis.kind for result in benchmark.all_results)
    rule = f"the rule {first.basis.reference}"
    references = " or ".join(_REFERENCES.get(kind, rule) for kind in kinds)
    said = [f"We ran {names}.", f"The reference was {references}."]
    for seeds, methods in methods_by_seeds(benchmark).items():
        said.append(
            f"For {methods} we report the interquartile mean of {seeds} seeds, which leaves out "
            "the best and the worst quarter, rounded down."
        )
    return said


def _with_own_name(benchmark: Outcomes, method: str) -> str:
    """The method's name. For one of our policies, also what mec-gym calls it."""
    ours: dict[str, None] = {}
    for result in benchmark.results_of(method):
        if result.weights_version is not None:
            ours[f"mec-gym's pretrained policy, version {result.weights_version}"] = None
        elif result.is_baseline and result.own_name != method:
            ours[f"the baseline {result.own_name}"] = None
    return f"{method} ({joined_with_and(ours)})" if ours else method


def _intervals(benchmark: Outcomes, first: Evaluation) -> list[str]:
    has_seeds = bool(methods_by_seeds(benchmark))
    if first.basis.interval_method == BOOTSTRAP:
        drawn = "the episodes and the seeds" if has_seeds else "the episodes"
        return [
            f"The 95% confidence intervals are percentile bootstrap intervals from {RESAMPLES:,} "
            f"resamples of {drawn}, by SciPy {version_of('scipy')}."
        ]
    said = [
        "The 95% confidence intervals use Student's t over the episodes, with the delta method for "
        "ratios."
    ]
    if has_seeds:
        said.append(
            "Over seeds, Tukey and McLaughlin's interval for a trimmed mean is combined with the "
            "interval over the episodes as the root sum of squares."
        )
    said.append(
        f"Each interval is first lengthened on the side of its longer tail, by the factor 1 + "
        f"{SKEW_ALLOWANCE:g} g / n, where g is the absolute skewness and n the sample size."
    )
    if any(metric.is_rare or metric.name.endswith("_share") for metric in benchmark.metrics):
        said.append("The interval of a share of rare events is at least the binomial one.")
    return said


def _tests(benchmark: Outcomes, first: Evaluation) -> list[str]:
    compared_with = benchmark.outcomes[0].against or first.basis.reference
    test = "a paired t-test over the episodes"
    if methods_by_seeds(benchmark):
        test += (
            ". If a method has several seeds, they come from Welch's t-test over the seeds, which "
            "against a single policy is the one-sample t-test"
        )
    return [
        f"Differences are from {compared_with}, paired by episode.",
        f"Their two-sided p-values come from {test}.",
        "They are not corrected for multiple comparisons.",
    ]
