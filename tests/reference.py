"""Independent references: the paper's problems stated afresh for HiGHS, and random frames."""

import itertools

import gymnasium as gym
import numpy as np
from scipy.optimize import linprog

import mec_gym
from mec_gym import Frame
from mec_gym.envs.registry import config_of
from mec_gym.model.frame import arrays_of
from mec_gym.scenarios import Speeds


def airtime(frame):
    with np.errstate(all="ignore"):
        down = np.where(frame.output_ratio > 0, frame.output_ratio / frame.downlink_rate, 0)
        return 1 / frame.uplink_rate + down


def share_of_speed(frame, vms):
    """What is left of a VM's speed while so many run, which is 1 over the slowdown."""
    if vms > (frame.max_vms or np.inf):
        return 0.0
    if frame.sharing == "interference":
        return (1 + frame.degradation) ** (1.0 - vms)
    if frame.sharing == "linear":
        return 1 / (1 + frame.degradation * (vms - 1))
    speeds = [1] if frame.sharing == "equal" else frame.sharing.values
    listed = min(vms, len(speeds))
    return speeds[listed - 1] / speeds[0] * listed / vms


def vm_speed(frame, schedule):
    return frame.service_rate * share_of_speed(frame, max(np.sum(schedule), 1))


def bit_limits(objective, frame):
    if objective == "energy":
        local = frame.deadline * frame.cpu_frequency / frame.cycles_per_bit
        return np.maximum(frame.task_bits - local, 0), frame.task_bits
    high = frame.backlog if objective == "queue" else np.full(frame.shape, np.inf)
    return np.zeros(frame.shape), high


def objective_of(objective, frame, bits):
    if objective != "energy":
        return frame.weight @ bits / (frame.deadline if objective == "rate" else 1)
    local = frame.capacitance * frame.cycles_per_bit * frame.cpu_frequency**2
    upload = np.divide(bits, frame.uplink_rate, out=np.zeros_like(bits), where=bits > 0)
    return frame.weight @ (local * (frame.task_bits - bits) + frame.transmit_power * upload)


def highs(objective, frame, schedule):
    """The objective of the best allocation, or inf if there is none."""
    schedule = np.asarray(schedule, bool)
    low, high = bit_limits(objective, frame)
    u, q, deadline = airtime(frame), vm_speed(frame, schedule), frame.deadline
    # Each variable is a share of the most that its user could offload, which scales the LP.
    most = np.where(schedule, np.minimum(np.minimum(high, deadline / u), q * deadline), 0)
    if (low > most).any():
        return np.inf
    live, bits = most > 0, np.zeros(frame.shape)
    if live.any():
        value = frame.weight[live]
        if objective == "energy":
            local = (frame.capacitance * frame.cycles_per_bit * frame.cpu_frequency**2)[live]
            value = value * (local - frame.transmit_power[live] / frame.uplink_rate[live])
        most, count = most[live], live.sum()
        gain = value * most
        budget = np.r_[u[live] * most / deadline, 1]
        speeds = np.c_[np.diag(most / (q[live] * deadline)), -np.ones(count)]
        speeds /= np.sqrt(np.diag(speeds))[:, None]
        result = linprog(
            np.r_[-1e3 * gain / (gain.max() if gain.max() > 0 else np.abs(gain).max() or 1), 0],
            A_ub=np.vstack([budget, speeds]) * 1e3,
            b_ub=np.r_[1e3, np.zeros(count)],
            bounds=[*zip(low[live] / most, np.ones(count), strict=True), (0, 1)],
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        if result.status == 2:
            return np.inf
        assert result.success, result.message
        bits[live] = result.x[:-1] * most
    return objective_of(objective, frame, bits)


def assert_meets_constraints(objective, frame, schedule, allocation):
    schedule, bits = np.asarray(schedule, bool), allocation.bits
    low, high = bit_limits(objective, frame)
    slack = 1 + 1e-11
    assert not bits[~schedule].any()
    assert (low <= bits).all() and (bits <= high).all()
    assert (bits <= vm_speed(frame, schedule) * allocation.compute_time * slack).all()
    used = airtime(frame)[bits > 0] @ bits[bits > 0] + allocation.compute_time
    assert allocation.compute_time >= 0 and used <= frame.deadline * slack
    np.testing.assert_allclose(allocation.objective, objective_of(objective, frame, bits), 1e-11)


def local_times(frame):
    cycles = frame.task_bits * frame.cycles_per_bit
    return np.divide(cycles, frame.cpu_frequency, out=np.zeros(frame.shape), where=cycles > 0)


def highs_delay(frame, schedule):
    """The least cost, with its delay and energy. At b = 0 or 1, the other of the two breaks ties.

    The variables are each task's share that is offloaded, t_e / T_local and T / T_local.
    """
    schedule, weight, times = np.asarray(schedule, bool), frame.energy_weight, local_times(frame)
    u, q, local_delay = airtime(frame), vm_speed(frame, schedule), times.max()
    local_energy = objective_of("energy", frame, np.zeros(frame.shape))
    live = schedule & (times > 0) & (u < np.inf) & (q > 0)
    if not live.any():
        return 1.0, local_delay, local_energy
    task, count = frame.task_bits[live], live.sum()
    local = frame.capacitance * frame.cycles_per_bit * frame.cpu_frequency**2
    extra = frame.weight[live] * (
        frame.transmit_power[live] / frame.uplink_rate[live] - local[live]
    )
    ones, own = np.ones((count, 1)), times[live] / local_delay
    rows = np.block(
        [
            [u[live] * task / local_delay, 1, -1],
            [np.diag(task / q[live] / local_delay), -ones, 0 * ones],
            [-np.diag(own), 0 * ones, -ones],
        ]
    )
    limits = np.r_[np.zeros(count + 1), -own]
    bounds = [(0, 1)] * count + [(0, None), (times[~live].max(initial=0) / local_delay, None)]
    delay, energy = np.r_[np.zeros(count + 1), 1], np.r_[extra * task / (local_energy or 1), 0, 0]

    def least(costs):
        tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        scale = 1e4 / (np.abs(costs).max() or 1)
        return linprog(scale * costs, 1e3 * rows, 1e3 * limits, bounds=bounds, options=tight).x

    if weight == 0:
        shortest = least(delay)[-1]
        for slack in (1e-15, 1e-14, 1e-13):  # as little as HiGHS accepts: the energy can be steep
            bounds[-1] = (shortest * (1 + slack),) * 2
            if (best := least(energy)) is not None:
                break
    elif weight == 1 or not local_energy:
        bounds[:count] = [(each < 0, each <= 0) for each in extra.tolist()]
        best = least(delay)
    else:
        best = least((1 - weight) * delay + weight * energy)
    bits = np.zeros(frame.shape)
    bits[live] = best[:count].clip(0, 1) * task
    joules = objective_of("energy", frame, bits)
    cost = (1 - weight) * best[-1] + weight * (joules / local_energy if local_energy else 1)
    return cost, best[-1] * local_delay, joules


def delay_and_energy(frame, shares):
    """Of given shares, user by user."""
    vms = sum(share > 0 for share in shares)
    if vms > (frame.max_vms or np.inf):
        shares, vms = [0] * len(shares), 0
    on_link = on_vm = on_cpu = energy = 0.0
    with np.errstate(divide="ignore"):
        for user, share in enumerate(shares):
            task, weight = frame.task_bits[user], frame.weight[user]
            cycles, frequency = (
                (1 - share) * task * frame.cycles_per_bit[user],
                frame.cpu_frequency[user],
            )
            if cycles:
                on_cpu = max(on_cpu, cycles / frequency)
                energy += weight * frame.capacitance[user] * cycles * frequency**2
            if bits := share * task:
                on_link += bits * airtime(frame)[user]
                on_vm = max(on_vm, bits / (frame.service_rate[user] * share_of_speed(frame, vms)))
                uplink, power = frame.uplink_rate[user], frame.transmit_power[user]
                energy += weight * power * bits / uplink if uplink else np.inf
    return max(on_link + on_vm, on_cpu), energy


def all_schedules(num_users):
    return np.array(list(itertools.product([False, True], repeat=num_users)))


def wild_frame(rng, num_users, decades=2.0):
    """Every field spread around a typical value, and sometimes zeros, ties or no interference."""

    def spread(typical, share=1.0, zeros=False):
        values = typical * 10 ** (decades * share * rng.uniform(-1, 1, num_users))
        if zeros and rng.random() < 0.15:
            values[rng.random(num_users) < 0.3] = 0
        return values

    fields = {
        "uplink_rate": spread(1e8, zeros=True),
        "downlink_rate": spread(1e8, zeros=True),
        "output_ratio": spread(0.2, zeros=True),
        "service_rate": spread(2e7, zeros=True),
        "weight": spread(1, 0.5, zeros=True),
        "task_bits": spread(1e5, 0.3, zeros=True),
        "cycles_per_bit": spread(100, 0.2),
        "cpu_frequency": spread(1e9, 0.2),
        "transmit_power": spread(0.05, 0.5, zeros=True),
        "backlog": spread(2e5, 0.5, zeros=True),
    }
    if rng.random() < 0.2:
        twins = rng.integers(max(num_users // 2, 1), size=num_users)
        fields = {name: values[twins] for name, values in fields.items()}
    degradation = rng.choice([0, 1e-3, 0.05, 0.2, 1.0], p=[0.15, 0.1, 0.3, 0.3, 0.15])
    return Frame(**fields, degradation=degradation, deadline=0.035 * 10 ** rng.uniform(-0.7, 0.7))


def wild_server(rng, num_users):
    """The keywords `sharing` and `max_vms`. A curve may end before `num_users`."""
    steps = rng.choice([0.05, 0.3, 1.5]) * rng.random(rng.integers(num_users // 2, num_users + 1))
    shapes = {
        "concave": np.sort(steps)[::-1] ** 3,
        "convex": np.sort(steps),
        "flat": 0 * steps,
        "stepped": 3 * steps * (rng.random(len(steps)) < 0.3),
        "rough": steps,
    }
    sharing = str(rng.choice([*shapes, "concave", "stepped", "equal", "linear", "interference"]))
    if sharing in shapes:
        sharing = Speeds(7 / np.cumsum(np.r_[1, shapes[sharing]]))
    cap = int(rng.integers(1, num_users + 1)) if rng.random() < 0.4 else None
    return {"sharing": sharing, "max_vms": cap}


def frames_of(env_id, count, **keywords):
    env = gym.make_vec(env_id, count, **keywords)
    env.reset(seed=0)
    return env.frame


def values_to_pin(frame):
    """Its fields in the order of their names. Gains are scaled, so that they show in a sum."""
    fields = sorted(arrays_of(frame).items())
    return [np.ravel(each) * (1e6 if name == "channel_gain" else 1) for name, each in fields]


ONE_SERVER_IDS = [env_id for env_id in mec_gym.ENV_IDS if not config_of(env_id).picks_server]
IDS_WITH_VMS = [each for each in mec_gym.ENV_IDS if config_of(each).problem.supports_sharing]
TASK_IDS = [each for each in mec_gym.ENV_IDS if config_of(each).objective == "tasks"]


def brief(env_id):
    """The keywords that let an episode of this id be as short as three steps."""
    return {"slot": 0.5, "arrival_probability": 0.9} if env_id in TASK_IDS else {}


def best_by_enumeration(problem, frames):
    """Shares cannot be enumerated, so they are the best bits of the best set."""
    if problem.name != "delay_ratio":
        return getattr(mec_gym.baselines, f"exhaustive_{problem.name}")(frames)
    schedule = mec_gym.baselines.exhaustive_delay(frames)
    return mec_gym.allocate_delay(frames, schedule).bits / frames.task_bits
