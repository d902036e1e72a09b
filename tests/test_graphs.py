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
from reference import IDS_WITH_VMS

import mec_gym
from mec_gym import agents, extras
from mec_gym.agents import graph
from mec_gym.agents.graph import CHECKSUM, Graph, UnusableGraphError
from mec_gym.agents.runs import trained_weights as shipped
from mec_gym.agents.runs.folder import GRAPH, WEIGHTS, RunFolder

pytestmark = pytest.mark.filterwarnings("ignore:No schedule can meet")
FOLDERS = [each for name in shipped.shipped_problems() for each in shipped.shipped_versions(name)]


def observations(env_id, count, **keywords):
    """After some random steps, with the features last."""
    model = {"sharing": "interference"} if "degradation" in keywords else {}
    envs = gym.make_vec(env_id, count, **model | keywords)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    for _ in range(3):
        seen = envs.step(envs.action_space.sample())[0]
    return seen.reshape(count, *envs.config.problem.observation_shape(envs.config))


def agree(actions, others):
    """Rounding may break a tie in another way. That seldom changes a choice, but moves shares."""
    differing = (np.abs(1.0 * actions - others) > 1e-3).any(-1).sum()
    return differing <= (len(actions) / 10 if actions.dtype.kind == "f" else 1)


SEEN = observations("MecRateCell-v0", 20)


@pytest.mark.slow
@pytest.mark.parametrize("folder", FOLDERS, ids=lambda each: "-".join(each.path.parts[-2:]))
def test_a_shipped_graph_chooses_as_its_network_does(folder):
    fast, slow = agents.load(folder.path), agents.load(folder.path)
    assert isinstance(fast._decider, Graph) and slow.network is slow._decider
    assert str(shipped.FOLDER.parents[1]).encode() not in folder.read_bytes(GRAPH)
    for users, servers, degradation in ((2, 1, 0.3), (9, 3, 0), (24, 2, 1e-4), (100, 7, 0.1)):
        sizes = {"num_users": users} | (
            {"num_servers": servers} if fast.settings.picks_server else {}
        )
        server = {"degradation": degradation} if fast.settings.env in IDS_WITH_VMS else {}
        seen = observations(fast.settings.env, 100, **server, **sizes)
        wanted, together = slow(seen), fast(seen)
        assert together.dtype == wanted.dtype
        assert agree(together, wanted)
    assert agree(np.array([fast(one) for one in seen]), wanted)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mec_gym.files.plausible.UnitWarning")
@pytest.mark.parametrize("folder", FOLDERS, ids=lambda each: "-".join(each.path.parts[-2:]))
def test_it_does_so_at_both_ends_of_each_range_too(folder):
    """There a guard against 0 / 0 comes into play."""
    fast, slow = agents.load(folder.path), agents.load(folder.path)
    assert slow.network
    for name, span in fast.settings.ranges.items():
        for end in span.ends:
            seen = observations(fast.settings.env, 40, **{name: end})
            assert agree(fast(seen), slow(seen)), (name, end)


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


@pytest.mark.slow
def test_a_pretrained_policy_is_scored_without_pytorch_or_telemetry():
    code = """if True:
        import os, sys
        sys.modules.update(torch=None, safetensors=None, stable_baselines3=None)
        import mec_gym
        assert mec_gym.evaluate("pretrained", episodes=1).score > 0.999
        assert os.environ["ORT_DISABLE_TELEMETRY"] == "1"
    """
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(("variable", "is_disabled"), [(None, True), ("1", True), ("0", False)])
def test_telemetry_is_turned_off_by_a_call_too_unless_the_user_wants_it(
    variable, is_disabled, monkeypatch
):
    runtime, calls = graph._onnxruntime(), []  # imported while the variable is still 1
    monkeypatch.setattr(runtime, "disable_telemetry_events", lambda: calls.append(True))
    monkeypatch.delenv("ORT_DISABLE_TELEMETRY")
    if variable:
        monkeypatch.setenv("ORT_DISABLE_TELEMETRY", variable)
    graph._onnxruntime()
    assert bool(calls) == is_disabled


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.skipif(not extras.has_extra("export"), reason="needs a recent PyTorch")
def test_a_users_run_is_exported_too(trained, tmp_path):
    agent, env_id = "ppo", "MecEnergyCell-v0"
    run, seen = shutil.copytree(trained(agent, env_id), tmp_path / "run"), observations(env_id, 50)
    wanted = agents.load(run)(seen)
    agents.export(run)
    policy = agents.load(run)
    assert isinstance(policy._decider, Graph) and np.array_equal(policy(seen), wanted)
    assert CHECKSUM.encode() in (run / GRAPH).read_bytes()


def test_a_graph_of_other_weights_is_refused(tmp_path):
    run = shutil.copytree(shipped.FOLDER / "rate", tmp_path / "run")
    shutil.copy(shipped.FOLDER / "energy" / WEIGHTS, run)
    with pytest.raises(ValueError, match="not made from this"):
        agents.load(run)


def without_checksum(model):
    """As earlier releases wrote it."""
    return model[: model.rindex(CHECKSUM.encode()) - 4]


def zeroed(model, at):
    return model[:at] + bytes(4096) + model[at + 4096 :]


DAMAGE = {
    "empty": lambda model: b"",
    "text": lambda model: b"no graph",
    "cut": lambda model: model[: len(model) // 2],
    "zeroed": lambda model: zeroed(model, len(model) // 2),
    "one bit": lambda model: model.replace(b"pytorch", b"pytorci", 1),
    "zeroed, with no checksum": lambda model: zeroed(without_checksum(model), len(model) // 2),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_for_a_damaged_graph_pytorch_decides_or_the_file_is_named(tmp_path, monkeypatch, damage):
    run = shutil.copytree(shipped.FOLDER / "rate", tmp_path / "run")
    (run / GRAPH).write_bytes(damage((run / GRAPH).read_bytes()))
    with pytest.warns(UserWarning, match="policy.onnx is damaged.*PyTorch decides"):
        policy = agents.load(run)
    assert np.array_equal(policy(SEEN), agents.pretrained()(SEEN))
    monkeypatch.setattr(extras, "find_spec", lambda name: name != "torch" or None)
    with pytest.raises(ValueError, match=r"policy\.onnx is damaged") as error:
        agents.load(run)
    assert "elete" not in str(error.value)


@pytest.mark.slow
@pytest.mark.parametrize("folder", FOLDERS, ids=lambda each: "-".join(each.path.parts[-2:]))
def test_an_earlier_releases_graph_runs_and_no_zeroed_block_of_it_does(folder, tmp_path):
    run = RunFolder(shutil.copytree(folder.path, tmp_path / "run"))
    model = without_checksum(folder.read_bytes(GRAPH))
    (run.path / GRAPH).write_bytes(model)
    assert CHECKSUM.encode() not in model and Graph(run)
    for at in np.linspace(0, len(model) - 4096, 6).astype(int):
        (run.path / GRAPH).write_bytes(zeroed(model, at))
        with pytest.raises(UnusableGraphError):
            Graph(run)


def test_if_onnx_runtime_fails_to_import_pytorch_decides_or_that_is_named(tmp_path, monkeypatch):
    wanted = agents.pretrained()(SEEN)
    (tmp_path / "onnxruntime.py").write_text("raise ImportError('DLL load failed')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "onnxruntime")
    with pytest.warns(UserWarning, match="DLL load failed.*PyTorch decides"):
        assert np.array_equal(agents.pretrained()(SEEN), wanted)
    monkeypatch.setattr(extras, "find_spec", lambda name: name != "torch" or None)
    with pytest.raises(ValueError, match=r"^ONNX Runtime .* cannot be imported .*DLL load failed"):
        agents.pretrained()


def test_only_a_size_that_repeats_gets_a_session_of_its_own(monkeypatch):
    made, new_session = [], graph._new_session
    monkeypatch.setattr(graph, "_new_session", lambda *a: made.append(a[1]) or new_session(*a))
    monkeypatch.setattr(graph, "_REPEATS_WORTH_A_SESSION", 10)
    graph._sessions_of.cache_clear()
    policy, first = agents.pretrained(), SEEN[0]
    wanted = {users: policy(first[:users]) for users in (3, 4, 5)}
    for users in [3, 4, 5] * 20 + [4] * 30 + [3] * 9:
        assert np.array_equal(policy(first[:users]), wanted[users])
    assert made == [(), (1, 4)]
    mec_gym.evaluate(policy, num_users=7, episodes=2, episode_length=2)
    assert made[-1] == (1, 7)  # so that its time per decision is the usual one
    graph._sessions_of.cache_clear()
