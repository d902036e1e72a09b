"""Keep energy schedules feasible on a server model that their network was not built for."""

import numpy as np

from ..model.sharing import ServerModel
from .runs.stored_settings import Settings

DEADLINE_MARGIN = 2e-5  # as a share of the deadline, for the observation's rounding to float32


def trimmed(
    schedules: np.ndarray, seen: np.ndarray, settings: Settings, server: ServerModel
) -> np.ndarray:
    """The schedules (batch, K), with optional users removed until each meets the deadline.

    Those whose VMs save the least energy per second are removed first. `seen` contains the
    observations (batch, K, features), and `settings` are those of the network's run.
    """
    references = settings.features
    columns = dict(zip(references, np.moveaxis(seen, -1, 0).astype(np.float64), strict=True))

    def value(name: str) -> np.ndarray:
        return 10 ** columns[name] * (references[name] or 1.0)

    required, service = columns["must_offload"] > 0.5, value("service_rate")
    savings = np.where(required, np.inf, value(str(settings.inputs.value)) * service)
    order = np.argsort(np.where(schedules, -savings, np.inf), axis=1, kind="stable")
    if settings.inputs.whole_tasks:
        least = value("task_bits") / value("deadline")
    else:
        least = np.where(required, value("least_bits"), 0.0) / value("deadline")
    on_link = np.take_along_axis(least * value("airtime"), order, 1).cumsum(1)
    on_vm = np.maximum.accumulate(np.take_along_axis(least / service, order, 1), 1)
    slowdowns = server.slowdown(value("degradation"), np.arange(1, seen.shape[1] + 1))
    with np.errstate(invalid="ignore"):  # 0 times an infinite slowdown is NaN, which counts as late
        is_in_time = on_link + on_vm * slowdowns <= 1 - DEADLINE_MARGIN  # the paper's (33)
    return schedules * (required | (order.argsort(axis=1) < is_in_time.sum(1, keepdims=True)))
