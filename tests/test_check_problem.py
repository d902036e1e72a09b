"""`check_problem` passes every built-in id, and finds each kind of mistake."""

import dataclasses

import numpy as np
import pytest
from own_problems import Updates, best_updates, register

import mec_gym
from mec_gym import baselines, check_problem
from mec_gym.baselines import SearchResult
from mec_gym.baselines.catalogue import Reference
from mec_gym.problems import QUEUE, Delay, Metric, Network, Queue, Shares, Step

pytestmark = pytest.mark.usefixtures("own_ids")


@pytest.mark.slow
@pytest.mark.parametrize("env_id", mec_gym.ENV_IDS)
def test_every_built_in_id_passes(env_id):
    assert check_problem(env_id) is None


def test_the_example_passes_and_the_global_generators_are_left_alone():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    for members in ({}, {"action": Shares()}, {"users": 1}, {"users": 40}):
        check_problem(register(**members))
    check_problem("MecRate-v0", utility=lambda frame, schedule: schedule.sum(-1), num_users=3)
    assert np.array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def with_side_effect(effect, **members):
    """The example, where `effect` runs on the arguments of judge, and may add to the objective."""

    def judge(self, config, block, rows, state, actions):
        step = Updates.judge(self, config, block, rows, state, actions)
        extra = effect(self=self, block=block, rows=rows, state=state, actions=actions)
        return step.valued_at(step.objective + (0 if extra is None else extra))

    return register(judge=judge, **members)


RNG, CALLS = np.random.default_rng(0), []
MISTAKES = {
    "a global generator": (lambda rows, **_: np.random.random(len(rows)), "is random"),  # noqa: NPY002
    "an own generator": (lambda **_: 1e-9 * RNG.random(), "is random"),
    "a memory": (lambda **_: CALLS.append(1) or len(CALLS), "remembers earlier calls"),
    "the actions": (lambda actions, **_: actions.fill(True), "changes its inputs: the actions"),
    "the state": (lambda state, **_: state["heat"].fill(1), "changes its inputs: the state heat"),
    "the state's dict": (lambda state, **_: state.update(heat=state["heat"] + 1), "dict `state`"),
    "a field": (lambda block, **_: block.fields["success"].fill(0.5), "the field success"),
    "a sum over the batch": (lambda actions, **_: actions.sum(), "objective for a batch"),
    "the first row": (lambda actions, **_: 1e-6 * actions[0].sum(), "objective for a batch"),
    "the place in the batch": (lambda rows, **_: np.arange(len(rows)), "for a batch"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_in_judge_is_found(mistake):
    effect, message = MISTAKES[mistake]
    with pytest.raises(ValueError, match=f"Own-v0 fails check_problem. .*{message}"):
        check_problem(with_side_effect(effect, carried=("heat",)))


@pytest.mark.parametrize("where", ["detail", "state", "reward"])
def test_all_that_judge_returns_is_checked(where):
    def judge(self, config, block, rows, state, actions):
        noise = {where: RNG.random(actions.shape)}
        return Updates.judge(self, config, block, rows, state, actions).valued_at(
            reward=noise.get("reward", 0 * actions)[:, 0],
            state={"heat": noise.get("state", state["heat"])},
            detail=noise.get("detail", 0),
        )

    with pytest.raises(ValueError, match=f"is random.*another {where}"):
        check_problem(register(judge=judge, carried=("heat",)))


def test_a_random_utility_is_found():
    with pytest.raises(ValueError, match="Its utility is random"):
        check_problem("MecRate-v0", utility=lambda frame, schedule: RNG.random(len(schedule)))


def test_a_missing_metric_or_state_is_found():
    with pytest.raises(ValueError, match="declares the metric 'age'"):
        check_problem(register(metrics=(Metric("age", "age"),)))
    with pytest.raises(ValueError, match="does not give the metric 'delay' of its base"):
        check_problem(register(Delay, judge=lambda *given: Step.of(1 + given[-1].sum(-1))))
    with pytest.raises(ValueError, match="must pass on the state heat"):
        check_problem(register(Queue, carried=("backlog", "heat")))


def prefix_search(most_users):
    def search(frames, time_limit):
        ranks = (-frames.success).argsort(-1).argsort(-1)
        totals = -np.sort(-frames.success, axis=-1).cumsum(-1)[:, :most_users]
        values = totals / np.sqrt(np.arange(1, totals.shape[1] + 1))
        best = values.max(-1)
        return SearchResult(ranks <= values.argmax(-1)[:, None], best, best, True)

    return search


@pytest.mark.parametrize("kind", ["optimum", "bound"])
def test_a_reference_that_is_beaten_is_found(kind):
    check_problem(register(reference=Reference("exact", prefix_search(30), kind), users=30))
    nearly = Reference("nearly", prefix_search(20), kind)  # random actions never beat it
    with pytest.raises(ValueError, match=f"nearly is no {kind}: random and local search beat it"):
        check_problem(register(reference=nearly, users=30))
    check_problem(register(reference=dataclasses.replace(nearly, kind="rule"), users=30))


def test_a_reference_for_a_cost_is_beaten_from_below():
    def judge(self, config, block, rows, state, actions):
        return Step.of(9 - Updates.judge(self, config, block, rows, state, actions).objective)

    def with_reference(most_users):
        def search(frames, time_limit):
            found = prefix_search(most_users)(frames, time_limit)
            return SearchResult(found.schedule, 9 - found.bound, 9 - found.bound, True)

        cost = Metric("objective", "J", higher_is_better=False)
        members = {"judge": judge, "objective": cost, "metrics": (cost,)}
        return register(reference=Reference("prefix", search), users=30, **members)

    check_problem(with_reference(30))
    with pytest.raises(ValueError, match="prefix is no optimum"):
        check_problem(with_reference(20))


def test_a_value_that_the_reference_does_not_earn_is_found():
    def search(frames, time_limit):
        best = best_updates(frames.success)
        return SearchResult(frames.success > 0, best, best, True)

    with pytest.raises(ValueError, match="earn other values than it reports"):
        check_problem(register(reference=Reference("boastful", search)))


def test_shares_near_the_optimum_are_beaten():
    def judge(self, config, block, rows, state, actions):
        errors = np.abs(actions - block.frames_at(rows, state).success)
        return Step.of(1 - errors.mean(-1), senders=0)

    def off_by(error):
        def search(frames, time_limit):
            return SearchResult(frames.success + error, 1 - error, 1 - error, True)

        return register(judge=judge, action=Shares(), reference=Reference("near", search))

    check_problem(off_by(0))
    with pytest.raises(ValueError, match="near is no optimum"):
        check_problem(off_by(1e-4))


def test_a_false_optimum_of_each_frame_is_found_on_the_queue():
    def search(frames, time_limit):
        value = QUEUE.allocate(frames, schedule := baselines.offload_all(frames)).objective
        return SearchResult(schedule, value, value, True)

    reference = Reference("everyone", search, "per-frame optimum")
    with pytest.raises(ValueError, match="everyone is no per-frame optimum"):
        check_problem(register(Queue, reference=reference))


@pytest.mark.slow
def test_a_bound_on_episodes_that_is_too_low_is_found():
    def search(frames, time_limit, progress):
        found = baselines.plan_in_hindsight(frames, time_limit)
        return dataclasses.replace(found, bound=0.999 * found.objective)

    with pytest.raises(ValueError, match=r"low is no bound.*episode"):
        check_problem(register(Network, reference=Reference("low", search, "bound", True)))
