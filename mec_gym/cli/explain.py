"""`mec-gym explain`."""

import sys
import warnings
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..evaluation.policy_results import ScoringNote
from ..files.writing import json_text, refuse_existing
from ..report.explaining import explained
from ..report.explaining.explanation import explanation_files
from ..terminal import print_message, show
from . import options
from .benchmark import Env, IntervalMethod, Seed, Takes, TimeLimit, Wrap, job_at_one_setting
from .env_flags import with_env_flags
from .waiting import stoppable

Policy = Annotated[
    str,
    Argument(
        metavar="POLICY",
        help="The policy to explain: the folder of a training run, pretrained, a baseline's name "
        "(see mec-gym list), or your own function or model as module:name.",
    ),
]
Out = Annotated[
    Path | None,
    Option(
        metavar="FOLDER",
        help="Write the plots to this folder, and users.csv with a row for each frame and user.",
    ),
]


@with_env_flags()
def explain(
    policy: Policy,
    env: Env = None,
    takes: Takes = "observation",
    wrap: Wrap = None,
    out: Out = None,
    episodes: options.Episodes = None,
    seed: Seed = None,
    time_limit: TimeLimit = None,
    interval_method: IntervalMethod = None,
    *,
    flags: dict[str, str],
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Show why a policy loses against the optimum.

    It counts the users that the policy should not have scheduled and those that it missed, and
    finds where these mistakes cluster, such as at low uplink rates.

    If an action affects later frames, it shows instead how often the policy makes each choice. It
    compares that with the plan in hindsight (which knows the future), or with the best heuristic.
    """
    warnings.simplefilter("ignore", ScoringNote)  # the output includes these notes
    if out is not None:
        refuse_existing(explanation_files(out), overwrite)
    elif overwrite:
        raise ValueError("--overwrite has no effect without --out")
    given = {"takes": takes, "wrap": wrap, "episodes": episodes, "seed": seed}
    job = job_at_one_setting("explain", [policy], env, flags, time_limit, interval_method, **given)
    with stoppable("Nothing was written."):
        explanation = explained(*job.only_policy(), progress=True)
        if out is not None:
            explanation.save(out, overwrite, progress=True)
            print_message(f"Wrote the table and the plots to {out}")
    if as_json:
        sys.stdout.write(json_text(explanation.to_dict()))
    else:
        show(*explanation.tables())
