"""A user's policy gets the score that it earns, in whatever form it comes, and stays as it was."""

import copy
import functools
import random
import subprocess
import sys
import threading
import types
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from torch import nn

import mec_gym
from mec_gym import LearningCurve, Method, agents
from mec_gym.envs.sb3 import SB3VecEnv
from mec_gym.envs.simulation import Simulation
from mec_gym.evaluation import eval_mode
from mec_gym.wrappers import DiscreteActions, ScoreActions

ID, SHORT = "MecRateCell-v0", {"episodes": 3, "episode_length": 6}
pytestmark = [
    pytest.mark.filterwarnings("ignore::mec_gym.evaluation.scoring.ScoringNote"),
    pytest.mark.filterwarnings("ignore:.*torch.jit"),
    pytest.mark.filterwarnings("ignore:Using `torch.compile"),
]


def played(policy, **options):
    """Each frame's objective, and the notes."""
    result = mec_gym.evaluate(policy, ID, **SHORT, **options)
    return result.per_frame["objective"].tolist(), " ".join(result.notes)


# Networks in training mode


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.Sequential(nn.Linear(5, 8), nn.BatchNorm1d(8), nn.Dropout())
        self.head = nn.Linear(8, 1)

    def forward(self, observation):
        users = nn.functional.dropout(torch.as_tensor(observation), 0.5, self.training)
        logits = self.head(self.layers(users.reshape(-1, 5)))[:, 0]
        return logits > logits.mean()

    def act(self, observation):
        return self.forward(observation)


class Holder:
    def __init__(self, network):
        self.parts = {"actor": [network]}
        self.replay_buffer = [[number] for number in range(20_000)]

    def act(self, observation):
        return self.parts["actor"][0].act(observation)


class Unregistered(nn.Module):
    def __init__(self, network):
        super().__init__()
        self.plain_list = [network]

    def forward(self, observation):
        return self.plain_list[0].act(observation)


def as_global(network):
    namespace = {"network": network}
    exec("class Agent:\n def __call__(self, seen): return network.act(seen)", namespace)
    return namespace["Agent"]()


def in_a_module(network):
    lab = types.ModuleType("lab")
    lab.network = network
    return lambda observation: lab.network.act(observation)


def out_of_sight(network):
    box = np.empty(1, object)  # whose contents the garbage collector cannot list
    box[0] = network
    return lambda observation: box[0](observation)


def switching_back(network):
    def act(observation):
        action = network(observation)
        network.train()
        return action

    return act


FORMS = {
    "module": lambda network: network,
    "forward": lambda network: network.forward,
    "method": lambda network: network.act,
    "lambda": lambda network: lambda observation: network.act(observation),
    "default": lambda network: lambda observation, net=network: net.act(observation),
    "partial": lambda network: functools.partial(Network.act, network),
    "decorated": lambda network: torch.no_grad()(network.act),
    "compiled": lambda network: torch.compile(network, backend="eager"),
    "held": lambda network: Holder(network).act,
    "unregistered": Unregistered,
    "global": as_global,
    "in a module": in_a_module,
    "out of sight": out_of_sight,
    "switching back": switching_back,
}


def state_of(network):
    tensors = {name: each.tolist() for name, each in network.state_dict().items()}
    return tensors, [module.training for module in network.modules()]


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [None, gym.Wrapper])
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_network_in_training_mode_is_scored_in_eval_mode_and_left_as_it_was(form, wrap):
    network = Network()
    network.head.eval()
    before, (wanted, no_notes) = state_of(network), played(Network().eval())
    found, notes = played(form(network), wrap=wrap)
    assert found == wanted and "eval mode" in notes and not no_notes
    assert state_of(network) == before
    assert not nn.modules.module._global_forward_pre_hooks


def test_so_it_is_in_curves_benchmarks_scripts_and_after_a_failure():
    network = Network()
    before = state_of(network)
    curves = [LearningCurve(ID, **SHORT) for _ in range(2)]
    assert curves[0].record(1, network) == curves[1].record(1, Network().eval())
    (comparison,) = mec_gym.benchmark({"net": network, "all": "all"}, **SHORT)
    assert comparison["net"].per_frame["objective"].tolist() == played(Network().eval())[0]
    with pytest.raises(ZeroDivisionError):
        played(lambda observation: network(observation).tolist()[0] / 0)
    assert state_of(network) == before
    script = torch.jit.script(network.layers)
    before = state_of(script)
    found = played(lambda seen: script(torch.as_tensor(seen).reshape(-1, 5))[:, 1] > 0)
    assert state_of(script) == before and "eval mode" in found[1]


@pytest.mark.parametrize("layer", [nn.Dropout, functools.partial(nn.BatchNorm1d, 5)])
@pytest.mark.parametrize("is_training", [True, False])
def test_a_network_that_was_traced_in_training_mode_gets_a_note(layer, is_training):
    network, example = nn.Sequential(layer()).train(is_training), (torch.rand(10, 5),)
    traced = torch.jit.trace(network, example, check_trace=False)
    for graph in (traced, torch.export.export(network, example).module()):
        before = state_of(graph)
        notes = played(lambda x, net=graph: net(torch.tensor(x).reshape(-1, 5))[:, 0] > 0)[1]
        assert ("traced or exported" in notes) == is_training and "eval mode" not in notes
        assert state_of(graph) == before


def test_a_network_that_is_made_on_first_use_or_belongs_to_a_wrapper_counts_too():
    load = functools.cache(Network)
    assert played(lambda observation: load()(observation))[0] == played(Network().eval())[0]
    noise = nn.Dropout()

    def wrap(env):
        return gym.wrappers.TransformObservation(
            env, lambda x: noise(torch.tensor(x)).numpy(), None
        )

    assert played(Method("pretrained", wrap=wrap))[0] == played("pretrained")[0]


def test_buffers_that_change_in_eval_mode_too_are_restored():
    class Counting(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("in_place", torch.zeros(1))
            self.register_buffer("replaced", torch.zeros(1))

        def train(self, batch):  # an agent's learning step
            raise AssertionError

        def forward(self, observation):
            self.in_place += 1
            self.replaced = self.replaced + 1
            return np.ones(10)

    network = Counting()
    assert not played(network)[1]
    assert state_of(network) == ({"in_place": [0], "replaced": [0]}, [True])


def test_a_backward_pass_and_another_threads_network_are_not_disturbed():
    network, other, modes = Network(), nn.Dropout(), []
    loss = network.layers(torch.rand(4, 5)).sum()
    box = np.empty(1, object)
    box[0] = lambda: modes.append(other(torch.ones(1)) is not None and other.training)

    def act(observation):
        thread = threading.Thread(target=box[0])
        thread.start()
        thread.join()
        return network(observation)

    played(act)
    loss.backward()
    assert set(modes) == {True}


def test_pytorchs_hook_stays_only_where_it_is_needed(monkeypatch):
    monkeypatch.setattr(eval_mode, "_IDLE_CALLS", 10)
    assert played(switching_back(Network()))[0] == played(Network().eval())[0]
    network, hooks = Network(), []
    played(lambda x: hooks.append(len(nn.modules.module._global_forward_pre_hooks)) or network(x))
    assert hooks[0] == 1 and not any(hooks[3:])


def test_a_network_whose_mode_makes_no_difference_gets_no_note():
    linear, lstm = nn.Linear(50, 10), nn.LSTM(50, 10)
    assert not played(lambda seen: linear(torch.as_tensor(seen)) > 0)[1]
    assert not played(lambda seen: lstm(torch.as_tensor(seen)[None])[0][0] > 0)[1]


@pytest.mark.slow
def test_importing_pytorch_only_while_playing_gets_a_note():
    code = """if True:
        import mec_gym
        def late(observation):
            import torch
            return torch.ones(10)
        assert "Import torch" in mec_gym.evaluate(late, episodes=1, episode_length=1).notes[0]
    """
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


# Memory between episodes


class Agent:
    """It schedules one more user with each step of an episode."""

    def __init__(self):
        self.steps = 0

    def reset(self):
        self.steps = 0

    def act(self, observation, greedy=True):
        self.steps += 1
        return np.arange(10) < self.steps

    __call__ = predict = act


def through_a_name(agent):
    act = agent.act
    return lambda observation: act(observation)


BINDINGS = {
    "method": lambda agent: agent.act,
    "__call__": lambda agent: agent.__call__,
    "predict": lambda agent: agent.predict,
    "partial method": lambda agent: functools.partial(agent.act, greedy=True),
    "partial object": lambda agent: functools.partial(agent, greedy=True),
    "partial function": lambda agent: functools.partial(Agent.act, agent),
    "decorated": lambda agent: torch.no_grad()(agent.act),
    "lambda": lambda agent: lambda observation: agent.act(observation, greedy=True),
    "lambda of a method": through_a_name,
    "Method": lambda agent: Method(agent.act, wrap=gym.Wrapper),
}


@pytest.mark.parametrize("bind", BINDINGS.values(), ids=BINDINGS)
def test_an_agent_is_reset_however_it_is_bound(bind):
    assert played(bind(Agent())) == played(Agent())


def test_the_command_takes_a_method_too(cli):
    Path("lab.py").write_text("from test_own_policies import Agent\nagent = Agent()")
    flags = "all", "--episodes", 3, "--episode-length", 6
    score = mec_gym.evaluate(Agent(), **SHORT).score
    assert f"{score:.4f}" in cli("evaluate", "lab:agent.act", *flags).out


def test_what_may_not_be_the_policys_memory_is_not_reset_but_noted():
    log, env = Agent(), gym.make(ID)

    def rule(observation):
        log.act(observation)
        return [1] * 10

    def with_log(observation, log):
        return log.act(observation)

    assert "uses log, whose reset()" in played(rule)[1] and log.steps == 18
    assert "uses log" in played(functools.partial(with_log, log=log))[1] and log.steps == 36
    rule.reset = lambda: None
    assert not played(rule)[1]
    log.reset = lambda batch_size: None
    assert "needs arguments" in played(log.act)[1]
    env.reset(seed=0)
    frame = env.unwrapped.frame.uplink_rate
    assert not played(lambda observation: env.action_space.sample())[1]
    assert np.array_equal(env.unwrapped.frame.uplink_rate, frame)


# Sampling

SAMPLERS = {
    "Python": lambda observation: [random.random() < 0.5 for _ in range(10)],
    "NumPy": lambda observation: np.random.rand(10) < 0.5,  # noqa: NPY002
    "PyTorch": lambda observation: torch.rand(10) < 0.5,
}


@pytest.mark.parametrize("sample", SAMPLERS.values(), ids=SAMPLERS)
def test_a_function_that_samples_scores_by_the_seed_alone(sample):
    first = played(sample)
    sample(None)
    assert first == played(sample) == played(sample, wrap=gym.Wrapper)
    second = mec_gym.compare({"a": sample, "b": sample}, **SHORT)["b"]
    assert second.per_frame["objective"].tolist() == first[0]
    actions = []
    for seed in (0, 1):
        played(lambda x: actions.append(str(sample(x))) or np.ones(10), seed=seed)
    assert len(set(actions)) > 30  # no two episodes draw alike


def test_so_does_a_rule_that_is_the_reference(own_ids):
    def coins(frame):
        return np.random.rand(*frame.shape) < 0.5  # noqa: NPY002

    class Large(type(mec_gym.problems.RATE)):
        name, env_ids = "large", {"Large-v0": {"num_users": 20}}

    mec_gym.register_problem(Large(), [coins])
    found = []
    for _ in range(2):
        np.random.rand()  # noqa: NPY002
        found.append(mec_gym.evaluate("all", "Large-v0", **SHORT).differences["objective"])
    assert found[0] == found[1]


def test_the_validation_frames_have_no_seed(cli):
    for score in (mec_gym.evaluate, mec_gym.compare, mec_gym.benchmark):
        with pytest.raises(ValueError, match="seed must be between 0 and 4,294,967,295"):
            score("all", seed=2**32)
    assert "seed must be" in cli("reproduce", "--seed", 2**32, code=1).err


# Classes that look like a model


@pytest.mark.parametrize("has_observation_space", [False, True])
@pytest.mark.parametrize("answer", [lambda action: action, lambda action: (action, None)])
def test_a_class_with_predict_is_played_as_a_function(has_observation_space, answer):
    class Mine:
        action_space = gym.spaces.MultiBinary(10)
        reset = Agent.reset

        def predict(self, observation, deterministic=True):
            assert observation.shape == (50,)
            return answer(Agent.act(self, observation))

    if has_observation_space:
        Mine.observation_space = gym.make(ID).observation_space
    callable_one = type("Callable", (Mine,), {"__call__": Agent.act})
    for policy in (Mine(), Mine().predict, callable_one()):
        assert played(policy) == played(Agent())
    results = mec_gym.benchmark([Mine(), Mine(), "all"], **SHORT)
    assert results.methods == ["Mine", "Mine'", "offload_all"]


def test_a_class_with_all_of_a_models_interface_still_gets_batches():
    class Batched:
        env = None
        observation_space, action_space = gym.make(ID).observation_space, gym.make(ID).action_space

        def predict(self, observations, state=None, episode_start=None, deterministic=False):
            return np.ones((len(observations), 10), np.int8), None

    assert played(Batched())[0] == played("all")[0]


# Scores


def logits(observation):
    return torch.as_tensor(0.4 - observation.reshape(-1, 5)[:, 1])


@pytest.mark.parametrize(
    ("output", "note"),
    [
        (torch.sigmoid, "always above 0, the threshold"),
        (nn.functional.logsigmoid, "never above 0, the threshold"),
        (torch.tanh, ""),
        (torch.relu, ""),
    ],
)
def test_outputs_on_one_side_of_the_threshold_get_a_note(output, note):
    for options in ({"wrap": ScoreActions}, {"env_id": ScoreActions(gym.make(ID))}):
        result = mec_gym.evaluate(lambda seen: output(logits(seen)), **options, **SHORT)
        assert [note in each for each in result.notes] == ([True] if note else [])


def test_the_network_has_no_threshold_and_gets_no_note():
    def first_server(observation):
        return np.tile([0.1, 0.7, 0.1, 0.1], 8)

    assert not mec_gym.evaluate(first_server, "MecNetwork-v0", wrap=ScoreActions, **SHORT).notes


def test_probabilities_that_a_wrapper_rescales_get_no_note():
    def wrap(env):
        return gym.wrappers.RescaleAction(ScoreActions(env), np.float32(0), np.float32(1))

    assert played(lambda x: logits(x).sigmoid(), wrap=wrap) == played(logits, wrap=ScoreActions)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_a_tensor_of_any_type_is_an_action(dtype):
    wanted = played(logits, wrap=ScoreActions)
    assert played(lambda seen: logits(seen).to(dtype), wrap=ScoreActions) == wanted
    assert played(lambda seen: (logits(seen) > 0).to(dtype)) == wanted
    for env in (gym.make(ID), ScoreActions(gym.make(ID))):
        env.reset(seed=0)
        twin, action = copy.deepcopy(env), torch.ones(10, dtype=dtype, requires_grad=True)
        assert env.step(action)[1] == twin.step(np.ones(10))[1]


# Seeds that share episodes


def notes_of(models, score=mec_gym.compare):
    found = score({"Ours": models, "all": "all"}, episodes=1, episode_length=1).to_dict()
    return [note for note in found.get("notes", ()) if "seed + i" in note]


def ppo(env, seed):
    return PPO("MlpPolicy", env, seed=seed, n_steps=2, batch_size=8, n_epochs=1).learn(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "train",
    [
        lambda seed: ppo(make_vec_env(ID, 4), seed),
        lambda seed: ppo(make_vec_env(ID, 4, seed), None),
        lambda seed: ppo(SB3VecEnv(ID, 4), seed),
        lambda seed: DQN(
            "MlpPolicy", make_vec_env(ID, 4, wrapper_class=DiscreteActions), seed=seed
        ),
    ],
    ids=["the model's seed", "the env's seed", "our vector env", "untrained"],
)
def test_pooled_models_that_share_env_seeds_get_a_note(train):
    first, close, apart, far = map(train, (0, 3, 4, 1000))
    for score in (mec_gym.compare, mec_gym.benchmark):
        (note,) = notes_of([first, far, close], score)
        assert note.startswith("Ours #1, Ours #3:")
    assert not notes_of([first, apart, far])


def test_loaded_models_get_it_too(tmp_path):
    for seed in (0, 1):
        ppo(make_vec_env(ID, 4), seed).save(tmp_path / f"{seed}.zip")
    for env in (None, gym.make(ID)):
        assert notes_of([PPO.load(tmp_path / f"{seed}.zip", env) for seed in (0, 1)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("agent", "env_id", "ranges"),
    [
        *((agent, ID, None) for agent in agents.AGENTS),
        ("reinforce", ID, {"num_users": (2, 4)}),
        ("set-ppo", "MecQueue-v0", None),
        ("set-ppo", "MecNetwork-v0", None),
    ],
)
def test_our_agents_share_no_env_seed_between_runs(agent, env_id, ranges, tmp_path, monkeypatch):
    used, reset = [], Simulation.reset

    def noting(self, seeds=None, frame=None):
        used[-1].update(seed for seed in seeds or () if seed is not None and seed < 2**100)
        reset(self, seeds, frame)

    monkeypatch.setattr(Simulation, "reset", noting)
    for seed in (0, 1):
        used.append(set())
        small = {"num_users": 3, "episode_length": 2, "ranges": ranges}
        settings = agents.new_settings(env_id, agent, seed, 1, **small)
        agents.train(settings, tmp_path / str(seed), episodes=1, baselines=[])
    assert all(used) and not used[0] & used[1]


# Names


@pytest.mark.parametrize("score", [mec_gym.compare, mec_gym.benchmark])
def test_a_label_wins_over_an_alias(score):
    def comparison(policies, against):
        found = score(policies, against=against, **SHORT)
        return found if score is mec_gym.compare else found[0]

    mine = Agent()
    for policies in ({"greedy": mine, "paper": "greedy"}, {"paper": "greedy", "greedy": mine}):
        found = comparison(policies, "greedy")
        rows = {row["policy"]: row["score_difference"] for row in found.rows()}
        assert found.against == found["greedy"].name == "greedy"
        assert rows["greedy"] == 0 and rows["paper"] > 0
    for given, name in [("greedy", "greedy_rate"), ("greedy_rate", "greedy"), ("all", "all")]:
        found = comparison({"mine": mine, "paper": given}, name)
        assert found.against == found[name].name == "paper"
        assert comparison([mine, given], name)[name].score == found["paper"].score
    stale = Method("greedy", wrap=gym.Wrapper)
    assert comparison({"stale": stale, "plain": "greedy"}, "greedy").against == "plain"
    with pytest.raises(KeyError):
        comparison({"greedy_rate": mine, "all": "all"}, None)["greedy"]


def test_the_baselines_that_are_added_have_their_short_names(cli, tmp_path):
    flags = "--against", "greedy", "--episodes", 2, "--episode-length", 2
    assert "from greedy_rate" in cli("benchmark", "pretrained", *flags).out
    assert mec_gym.compare(against="random", **SHORT).against == "random_schedule"
    settings = agents.new_settings(ID, "reinforce", steps=1, episode_length=2)
    assert agents.train(settings, tmp_path / "run", episodes=1)["optimal"].score == 1
    with pytest.raises(ValueError, match="two policies have that name"):
        mec_gym.compare([Agent(), Agent()], against="Agent")
