"""Policies as ONNX graphs: they choose as their PyTorch networks do, and need no PyTorch."""

import copy
import pickle
import shutil
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch

from mec_gym import agents, extras
from mec_gym.agents.graph import Graph
from mec_gym.agents.runs import trained_weights as shipped
from mec_gym.agents.runs.folder import GRAPH, WEIGHTS

pytestmark = pytest.mark.filterwarnings("ignore:No schedule can meet")
FOLDERS = [each for name in shipped.shipped_problems() for each in shipped.shipped_versions(name)]


def observations(env_id, count, **keywords):
    """After some random steps, with the features last."""
    envs = gym.make_vec(env_id, count, **keywords)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    for _ in range(3):
        seen = envs.step(envs.action_space.sample())[0]
    return seen.reshape(count, *envs.config.problem.observation_shape(envs.config))


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda each: "-".join(each.path.parts[-2:]))
def test_a_shipped_graph_chooses_as_its_network_does(folder):
    fast, slow = agents.load(folder.path), agents.load(folder.path)
    assert isinstance(fast._decider, Graph) and slow.network is slow._decider
    assert str(shipped.FOLDER.parents[1]).encode() not in folder.read_bytes(GRAPH)
    for users, servers, degradation in ((2, 1, 0.3), (9, 3, 0), (24, 2, 1e-4), (100, 7, 0.1)):
        sizes = {"num_users": users} | (
            {"num_servers": servers} if fast.settings.picks_server else {}
        )
        seen = observations(fast.settings.env, 100, degradation=degradation, **sizes)
        wanted, together = slow(seen), fast(seen)
        assert together.dtype == wanted.dtype
        assert (together != wanted).any(1).sum() <= 1  # a logit may round to the other side of 0
    assert sum((fast(one) != action).any() for one, action in zip(seen, wanted, strict=True)) <= 1


@pytest.mark.filterwarnings("ignore::mec_gym.files.plausible.UnitWarning")
@pytest.mark.parametrize("folder", FOLDERS, ids=lambda each: "-".join(each.path.parts[-2:]))
def test_it_does_so_at_both_ends_of_each_range_too(folder):
    """There a guard against 0 / 0 comes into play."""
    fast, slow = agents.load(folder.path), agents.load(folder.path)
    assert slow.network
    for name, span in fast.settings.ranges.items():
        for end in span.ends:
            seen = observations(fast.settings.env, 40, **{name: end})
            assert (fast(seen) != slow(seen)).any(1).sum() <= 1, (name, end)


def test_users_who_tie_are_ranked_as_in_pytorch():
    fast, slow = (agents.pretrained("MecEnergyCell-v0") for _ in range(2))
    assert slow.network
    seen = np.tile(observations("MecEnergyCell-v0", 50, num_users=5), (1, 20, 1))
    wanted = slow(seen)
    assert (wanted[:, :5] != wanted[:, -5:]).any() and np.array_equal(fast(seen), wanted)


def test_a_change_to_the_network_decides_and_a_copy_keeps_its_graph():
    policy, seen = agents.pretrained(), observations("MecRateCell-v0", 5)
    copies, before = (copy.deepcopy(policy), pickle.loads(pickle.dumps(policy))), policy(seen)
    torch.nn.init.constant_(policy.network.head.bias, -1000.0)
    assert before.any() and not policy(seen).any()
    assert all(np.array_equal(each(seen), before) for each in copies)


def test_without_onnx_runtime_pytorch_decides(monkeypatch):
    seen = observations("MecRateCell-v0", 5)
    wanted = agents.pretrained()(seen)
    monkeypatch.setattr(extras, "find_spec", lambda name: name != "onnxruntime" or None)
    policy = agents.pretrained()
    assert not isinstance(policy._decider, Graph) and np.array_equal(policy(seen), wanted)


def test_a_pretrained_policy_is_scored_without_pytorch_or_telemetry():
    code = """if True:
        import os, sys
        sys.modules.update(torch=None, safetensors=None, stable_baselines3=None)
        import mec_gym
        assert mec_gym.evaluate("pretrained", episodes=1).score > 0.999
        assert os.environ["ORT_DISABLE_TELEMETRY"] == "1"
    """
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.skipif(not extras.has_extra("export"), reason="needs a recent PyTorch")
def test_the_operations_that_we_translate_export_as_pytorch_runs_them():
    import onnxruntime

    from mec_gym.agents.exporting import _traced

    class Ranking(torch.nn.Module):
        def act(self, seen, masks):
            values = seen[..., 0]
            orders = [values.argsort(dim=1, descending=x, stable=True) for x in (True, False)]
            ranks = torch.searchsorted(values.sort(-1).values, values, right=True)
            products = (0.5 + values / 4).cumprod(1)
            return torch.stack([each.float() for each in (*orders, ranks, products)])

    model = _traced(Ranking(), agents.pretrained().settings)
    seen = np.random.default_rng(0).integers(5, size=(4, 9, 5)).astype(np.float32)  # with ties
    session = onnxruntime.InferenceSession(model.SerializeToString())
    (found,) = session.run(None, {"observations": seen})
    assert found == pytest.approx(Ranking().act(torch.from_numpy(seen), None).numpy(), rel=1e-5)


@pytest.mark.skipif(not extras.has_extra("export"), reason="needs a recent PyTorch")
def test_a_users_run_is_exported_too(trained, tmp_path):
    agent, env_id = "ppo", "MecEnergyCell-v0"
    run, seen = shutil.copytree(trained(agent, env_id), tmp_path / "run"), observations(env_id, 50)
    wanted = agents.load(run)(seen)
    agents.export(run)
    policy = agents.load(run)
    assert isinstance(policy._decider, Graph) and np.array_equal(policy(seen), wanted)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (GRAPH, b"", "cannot be read"),
        (GRAPH, b"no graph", "cannot be read"),
        (WEIGHTS, (shipped.FOLDER / "energy" / WEIGHTS).read_bytes(), "not made from this"),
    ],
    ids=["empty", "text", "other weights"],
)
def test_a_graph_that_does_not_belong_is_refused(tmp_path, name, content, message):
    run = shutil.copytree(shipped.FOLDER / "rate", tmp_path / "run")
    (run / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        agents.load(run)
