import copy
import dataclasses
import pickle

import numpy as np
import pytest

from mec_gym import Frame

BASE = {"uplink_rate": [1e8, 2e8], "downlink_rate": 1e8, "output_ratio": 0.1, "service_rate": 1e7}


def test_scalars_read_back_per_user_with_defaults():
    frame = Frame(**BASE)
    assert frame.service_rate.tolist() == [1e7, 1e7] and frame.weight.tolist() == [1, 1]
    assert (frame.degradation, frame.deadline, frame.task_bits) == (0.1, 0.035, None)
    assert Frame(**BASE | {"uplink_rate": 1e8}).num_users == 1


@pytest.mark.parametrize(
    "duplicate", [lambda f: f, copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))]
)
def test_immutable_and_apart_from_its_inputs(duplicate):
    rates = np.array([1e8, 2e8])
    frame = duplicate(Frame(**BASE | {"uplink_rate": rates}))
    rates[0] = 0
    assert frame == Frame(**BASE) and frame != frame.replace(weight=2)
    with pytest.raises(dataclasses.FrozenInstanceError):
        frame.deadline = 1
    for values in (frame.uplink_rate, frame.weight):
        with pytest.raises(ValueError, match="read-only"):
            values[0] = 1


def test_batches_index_and_replace():
    rates = np.arange(1, 25).reshape(3, 4, 2)
    frame = Frame(**BASE | {"uplink_rate": rates, "weight": [1, 2], "deadline": [1, 2, 3, 4]})
    assert frame[2, 1] == Frame(**BASE | {"uplink_rate": [19, 20], "weight": [1, 2], "deadline": 2})
    assert frame[..., 1].shape == (3, 2)
    assert dataclasses.replace(frame, deadline=5).deadline.tolist() == [[5] * 4] * 3


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("uplink_rate", [1e8, np.nan]),
        ("uplink_rate", []),
        ("uplink_rate", None),
        ("downlink_rate", np.inf),
        ("service_rate", [1e7] * 3),
        ("service_rate", [1e7]),
        ("weight", [[1, 2], [1]]),
        ("weight", "heavy"),
        ("output_ratio", -0.1),
        ("task_bits", [-1, 1]),
        ("degradation", -0.1),
        ("degradation", [0.1, 0.1]),
        ("deadline", 0),
    ],
)
def test_bad_fields_are_named(field, value):
    with pytest.raises(ValueError, match=field):
        Frame(**BASE | {field: value})
