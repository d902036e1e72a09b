"""The inputs that the residual network derives from an observation of a binary problem.

Times are shares of the deadline, or without one of T_local. Gains are shares of E_local.
"""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...model.sharing import ServerModel
from ..recipes import Inputs
from ..trimming import DEADLINE_MARGIN
from .slowdown import aligned
from .terms import LARGEST_LOG_SLOWDOWN, SPAN, Terms, cut, log_scaled, ranks_of, signed

# Each user is tried in a pair with this many others: first the least certain members of the guess.
_PARTNERS = 12
# The candidate sets, with a deadline and without one. Each order sorts the users by their gain over
# their link time plus one of the offsets.
_OFFSETS_WITH_DEADLINE, _OFFSETS_WITHOUT_DEADLINE = (0.0, 0.05, 0.2, 2.0), (0.03, 0.5)
_SOLO_LIMITS_WITH_DEADLINE, _SOLO_LIMITS_WITHOUT_DEADLINE = 32, 8
# Without a deadline, a candidate includes this many of the users whose tasks take longest locally.
_SLOWEST = (0, 1, 2, 3, 4, 5, 6, 7, 9, 12, 16, 24)


class WholeTaskTerms(Terms):
    """The derived inputs for frames in which a scheduled user offloads its whole task."""

    def __init__(
        self,
        features: Mapping[str, float | None],
        inputs: Inputs,
        users: Tensor,
        server: ServerModel,
    ) -> None:
        super().__init__(features, users, server)
        self._has_deadline = inputs.floors
        length = "deadline" if self._has_deadline else "local_delay"
        self._on_link, self._on_vm, self._gain = self._of_whole_tasks(length)
        if self._has_deadline:
            self.required = self._columns["must_offload"] > 0.5
            self._on_cpu = self.required.float()  # only whether it exceeds the deadline matters
            self._time_cost = torch.zeros_like(self._degradation)
            fits = self._time_with_each(self._on_cpu) <= 1 - DEADLINE_MARGIN
            self.useful = (self._gain > 0) & fits
            self._gain = self._gain * self.useful
        else:
            weight = self._columns["energy_weight"][:, :1]
            self._on_cpu = (self._log("local_time") - self._log(length)).exp()
            self._gain, self._time_cost = weight * self._gain, 1 - weight
        # A typical difference between the rewards of two good sets.
        self._unit = self._gain.amax(1, keepdim=True).clamp(min=1e-6) + 0.1 * self._time_cost
        value = self._gain.clamp(min=0) / self._unit
        self.amounts = torch.stack([value, self._on_link.clamp(max=100)], -1)

    def _time(self, link: Tensor, solo: Tensor, size: Tensor) -> Tensor:
        """A set's offloading time, which is the left side of the paper's constraint (4)."""
        return link + solo * self._slowdown.of(size, LARGEST_LOG_SLOWDOWN)

    def _time_with_each(self, members: Tensor) -> Tensor:
        """The offloading time of a set (batch, K) of zeros and ones, if each user joined it."""
        link = (members * self._on_link).sum(1, keepdim=True) + self._on_link
        solo = (members * self._on_vm).amax(1, keepdim=True).maximum(self._on_vm)
        return self._time(link, solo, members.sum(1, keepdim=True) + 1)

    def _rewards(self, gain: Tensor, time: Tensor, local_time: Tensor) -> Tensor:
        """The rewards of sets with axes (batch, ...), in `_unit`s and up to a constant.

        Sets that miss the deadline rank below all others.
        """
        unit, time_cost = (aligned(each, time) for each in (self._unit, self._time_cost))
        if self._has_deadline:
            return (gain / unit).where(time <= 1 - DEADLINE_MARGIN, -time.log())
        return (gain - time_cost * time.maximum(local_time)) / unit

    def candidate_leads(self) -> Tensor:
        """By how much the best candidate set with each user beats the best one without it.

        Good sets can differ in many users, so no small change leads from one to the other. Each
        candidate has the users whose local time is above one limit. It then takes users in some
        order, from those whose solo time (on a VM that runs alone) is within another limit, and
        stops at the best size. The axes are (batch, order, limit of the local time, limit of the
        solo time, user).
        """
        offsets = _OFFSETS_WITH_DEADLINE if self._has_deadline else _OFFSETS_WITHOUT_DEADLINE
        limits = _SOLO_LIMITS_WITH_DEADLINE if self._has_deadline else _SOLO_LIMITS_WITHOUT_DEADLINE
        keys = torch.stack([self._gain / (self._on_link + each) for each in offsets], 1)
        order = keys.argsort(dim=-1, descending=True, stable=True)
        on_link, on_vm, on_cpu, gain = (
            each[:, None].expand_as(order).gather(2, order)[:, :, None, None]
            for each in (self._on_link, self._on_vm, self._on_cpu, self._gain)
        )
        local_limit = torch.zeros_like(self._unit)
        if not self._has_deadline:
            slowest = pad(self._on_cpu, (0, _SLOWEST[-1])).sort(descending=True, stable=True)[0]
            local_limit = slowest[:, _SLOWEST]
        local_limit = local_limit[:, None, :, None, None]
        is_forced = on_cpu > local_limit
        last_rank = torch.ones_like(self._gain).sum(1, keepdim=True) - 1
        ranks = (torch.linspace(0, 1, limits, device=order.device) * last_rank).round().long()
        solo = self._on_vm.sort(stable=True)[0].gather(1, ranks)[:, None, None, :, None]
        solo = solo.maximum((on_vm * is_forced).amax(-1, keepdim=True))
        is_free = ~is_forced & (on_vm <= solo) & (gain > 0)

        def totals(values: Tensor) -> Tensor:
            forced = (values * is_forced).sum(-1, keepdim=True)
            return forced + pad((values * is_free).cumsum(-1), (1, 0))

        time = self._time(totals(on_link), solo, totals(torch.ones_like(gain)))
        rewards, end = self._rewards(totals(gain), time, local_limit).max(-1, keepdim=True)
        is_in = is_forced | (is_free & (torch.ones_like(gain).cumsum(-1) <= end))
        best = rewards.amax((1, 2, 3), keepdim=True)
        sides = [(rewards - best).where(side, -SPAN).amax((2, 3)) for side in (is_in, ~is_in)]
        with_it, without = (torch.empty_like(x).scatter_(2, order, x).amax(1) for x in sides)
        return with_it - without

    def inputs(self) -> Tensor:
        on_link, on_vm, on_cpu = self._on_link, self._on_vm, self._on_cpu
        gain, net = self._gain / self._unit, (self._gain - self._time_cost * on_link) / self._unit
        values = [gain, net, gain / on_link, gain / (on_link + on_vm), gain / (3 * on_link + on_vm)]
        keys = torch.stack([*values, on_cpu, -on_vm, -on_link], 1)
        ranks = ranks_of(keys.argsort(dim=-1, descending=True, stable=True))
        best = keys[:, : len(values)].amax(-1, keepdim=True).abs() + 1e-9
        columns = [*(ranks.log1p() / 2 - 1).unbind(1)]
        columns += (keys[:, : len(values)] / best).clamp(-2, 1).unbind(1)
        columns += [signed(3 * gain), log_scaled(gain.abs()), signed(3 * net), 2 * on_cpu - 1]
        columns += [*map(log_scaled, (on_link, on_vm, self._time_cost, self._unit))]
        columns += [4 * on_link.clamp(max=1) - 1, 3 * on_vm.clamp(max=1.5) - 1]
        columns += [self.useful.float(), 2 * self._time_cost - 1]
        columns += [cut(self._slowdown.log(ranks[:, len(values)]))]
        leads = self.candidate_leads()
        columns += [leads.sign(), signed(10 * leads), signed(100 * leads)]
        columns += self._of_the_frame(self.useful.sum(1, keepdim=True) + 1.0)
        return torch.stack(torch.broadcast_tensors(*columns), -1)

    def hints(self, guess: Tensor) -> Tensor:
        """`Terms.hints`, and what the guess gains if a user changes, alone or with another."""
        members = (guess > 0).float()
        change = 1 - 2 * members
        certainty = guess.detach().abs() + 100 * (1 - members)
        partners = certainty.argsort(dim=1, stable=True)[:, :_PARTNERS]
        users = torch.ones_like(members).cumsum(1).long() - 1
        # Axes (batch, user, partner). The first user and the first partner change nothing.
        is_pair = pad((users[:, :, None] != partners[:, None]).float(), (1, 0, 1, 0), value=1.0)

        def of_both(values: Tensor) -> tuple[Tensor, Tensor]:
            own, other = pad(values, (1, 0)), pad(values.gather(1, partners), (1, 0))
            return own[:, :, None], other[:, None] * is_pair

        def total(values: Tensor) -> Tensor:
            own, other = of_both(change * values)
            return (members * values).sum(1)[:, None, None] + own + other

        def largest(values: Tensor, counted: Tensor) -> Tensor:
            """The largest value among the `counted` users, after a user and its partner change."""
            most = torch.maximum(*of_both(values * (1 - counted)))
            top, holders = pad(values * counted, (0, 3)).sort(dim=1, descending=True, stable=True)
            for rank in range(3):
                own, other = of_both((users == holders[:, rank, None]).float())
                most = most.maximum(top[:, rank, None, None] * (1 - own) * (1 - other))
            return most

        size = total(torch.ones_like(members))
        time = self._time(total(self._on_link), largest(self._on_vm, members), size)
        local_time = largest(self._on_cpu, 1 - members)
        rewards = self._rewards(total(self._gain), time, local_time)
        spare = (1 - DEADLINE_MARGIN if self._has_deadline else local_time) - time
        now, alone = rewards[:, :1, 0], rewards[:, 1:, 0]
        best, partner = rewards[:, 1:].max(2)
        most = best.amax(1, keepdim=True).maximum(now)
        gains = torch.stack([alone - now, best - now], 1)
        spare_with_partner = spare[:, 1:].gather(2, partner[..., None])[..., 0]
        spares = [spare[:, :1, 0], spare[:, 1:, 0], spare_with_partner]
        columns = [
            change,
            *(change[:, None] * signed(30 * gains)).unbind(1),
            change * (gains[:, 1] > 0),
            change * (300 * (best - most)).exp() * (most > now),
            signed(30 * (most - now)),
            *(signed(20 * each) for each in spares),
            *((each >= 0).float() for each in spares[:2]),
            change * (spares[1] >= 0),
        ]
        own = torch.stack(torch.broadcast_tensors(*columns), -1)
        return torch.cat([super().hints(guess), own], -1)

    def fitting(self, order: Tensor, ranked: Tensor) -> Tensor:
        link, solo, required = (
            each[:, None].expand_as(order).gather(2, order) * ranked
            for each in (self._on_link, self._on_vm, self.required.float())
        )
        slow = self._slowdown.of(ranked.float().cumsum(2), LARGEST_LOG_SLOWDOWN)
        longest_solo = (1 - DEADLINE_MARGIN - link.cumsum(2)).clamp(min=0) / slow
        # ONNX has no running maximum, so this finds the place from which each user's VM is late.
        late_from = torch.searchsorted(-longest_solo, -solo, right=True)
        places = torch.ones_like(order).cumsum(2) - 1
        return (places < late_from.maximum(places).amin(2, keepdim=True)) | (required > 0)
