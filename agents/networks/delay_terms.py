"""The inputs that the residual network derives from an observation of the delay problem.

Times are shares of T_local, and gains are in units of cost. (33) is the paper's equation for the
shortest frame.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...model.sharing import ServerModel
from .terms import LARGEST_LOG_SLOWDOWN, SPAN, Terms, cut, log_scaled, ranks_of, signed

# So that memory does not grow with K squared, tables include only this many of the slowest users
# and of those who save the most energy.
_SLOWEST, _TOP_SAVERS = 24, 16


class DelayTerms(Terms):
    """The derived inputs for frames that last until their slowest user is done."""

    def __init__(
        self, features: Mapping[str, float | None], users: Tensor, server: ServerModel
    ) -> None:
        super().__init__(features, users, server)
        self._weight = self._columns["energy_weight"][:, :1]
        self._alone = (self._log("local_time") - self._log("local_delay")).exp()
        self._on_link, self._on_vm, saving = self._of_whole_tasks("local_delay")
        self._gain = self._weight * saving
        self._by_time = self._alone.argsort(dim=1, descending=True, stable=True)

        value = self._gain.clamp(min=0)
        amounts = [value / self._on_vm, self._on_link / self._on_vm, value, self._on_link]
        self.amounts = torch.stack(amounts, -1).clamp(max=math.exp(SPAN))

    def inputs(self) -> Tensor:
        alone, on_link, on_vm, gain = own = self._alone, self._on_link, self._on_vm, self._gain
        time_weight, places = 1 - self._weight, ranks_of(self._by_time)
        net = gain - time_weight * on_link
        values = torch.stack([net, net / on_vm, gain / on_vm, gain / on_link], 1)
        ranks = ranks_of(values.argsort(dim=-1, descending=True, stable=True))
        best = values.amax(-1, keepdim=True).abs() + 1e-9
        columns = [*(ranks.log1p() / 2 - 1).unbind(1), *(values / best).clamp(-2, 1).unbind(1)]
        columns += signed(3 * values[:, 1:] / (time_weight + 0.01)[:, None]).unbind(1)
        columns += [signed(50 * gain), signed(50 * net), 2 * alone - 1, log_scaled(1 - alone)]
        columns += map(log_scaled, (on_link, on_vm, on_link / alone, on_vm / alone))
        columns += [places.log1p() / 2 - 1, cut(self._slowdown.log(places))]
        ranked = [each.gather(1, self._by_time) for each in own]
        columns += map(self._to_users, [*self._of_the_slower(*ranked), *self._of_prefixes(*ranked)])
        columns += [2 * self._weight - 1, log_scaled(self._weight), log_scaled(time_weight)]
        columns += self._of_the_frame(self.most_users)
        return torch.stack(torch.broadcast_tensors(*columns), -1)

    def _of_the_slower(
        self, alone: Tensor, on_link: Tensor, on_vm: Tensor, gain: Tensor
    ) -> list[Tensor]:
        """Features of the left side of (33) if the frame ended at this user's local time.

        The arguments and the results are sorted by local time, the slowest user first.
        """
        link = (on_link.cumsum(1) - alone * (on_link / alone).cumsum(1)).clamp(min=0)
        sent = (1 - alone[:, :, None] / alone[:, None, :_SLOWEST]).clamp(min=0)
        size = torch.ones_like(alone).cumsum(1)
        vm = (sent * on_vm[:, None, :_SLOWEST]).amax(2) * self._slowdown.of(
            size, LARGEST_LOG_SLOWDOWN
        )
        spare = 1 - (link + vm) / alone
        shares = map(log_scaled, (link / alone, vm / alone, alone - pad(alone[:, 1:], (0, 1))))
        return [*shares, spare.clamp(min=-2), (20 * spare).tanh(), signed(20 * gain.cumsum(1))]

    def _of_prefixes(
        self, alone: Tensor, on_link: Tensor, on_vm: Tensor, gain: Tensor
    ) -> list[Tensor]:
        """Features that compare the prefix that ends with this user with the other prefixes.

        Users are sorted by local time, the slowest first. A short frame with many slow users, and a
        long one with many who save energy, can cost nearly the same, and no small change leads from
        one to the other. So this makes a rough table of the reward if the first k users offload,
        and the e top savers too, with axes (batch, k, e).
        """
        time_weight, first = 1 - self._weight, min(alone.shape[1], _SLOWEST)
        net = gain - 0.3 * time_weight * on_link  # the link is seldom what ends the frame
        saves, saving = net > 0, net.clamp(min=0) / on_vm**0.75  # between total and rate
        top_savers = saving.argsort(dim=1, descending=True, stable=True)[:, :_TOP_SAVERS]
        k = torch.arange(first + 1, device=alone.device)[:, None]

        def of_prefix(values: Tensor) -> Tensor:
            return pad(values[:, :first].cumsum(1), (1, 0))[..., None]

        def of_set(values: Tensor) -> Tensor:
            others = values.gather(1, top_savers)[:, None] * (top_savers[:, None] >= k)
            return of_prefix(values) + pad(others.cumsum(2), (1, 0))

        # The root of (33) for each user whose VM might be the last to finish.
        slow = self._slowdown.of(of_set(torch.ones_like(alone)), LARGEST_LOG_SLOWDOWN)
        vm = slow[..., None] * (on_vm[:, None, :first] * (k.T[:, :first] < k))[:, :, None]
        link, fall = of_prefix(on_link)[..., None], of_prefix(on_link / alone)[..., None]
        shortest = ((link + vm) / (1 + fall + vm / alone[:, None, None, :first])).amax(3)
        length = shortest.maximum(pad(alone, (0, 1))[:, : first + 1, None])

        def of_least_bits(values: Tensor) -> Tensor:
            return of_prefix(values * ~saves) - length * of_prefix(values * ~saves / alone)

        spare = (length - of_least_bits(on_link)).clamp(min=0)
        solo_time = spare / (slow + of_set(saves * on_link / on_vm))
        limits = torch.stack([solo_time * of_set(saves * gain / on_vm), of_set(saves * gain)])
        saved = (-6 * limits.log()).logsumexp(0).div(-6).exp()  # a soft minimum of the two
        rewards = time_weight[..., None] * (1 - length) + of_least_bits(gain) + saved
        is_needless = shortest > pad(alone, (1, 0), value=math.inf)[:, : first + 1, None]
        best, extras = rewards.masked_fill(is_needless, -1.0).max(2)

        most, best_k = best.max(1, keepdim=True)
        later, earlier = (
            best[:, None].where(side, -math.inf).amax(2) for side in (k <= k.T, k >= k.T)
        )
        margins = [best[:, 1:] - most, best.diff(dim=1), later[:, 1:] - earlier[:, :-1]]
        columns = [signed(100 * each) for each in margins]
        columns += [extras[:, 1:].log1p() - 1, length.gather(2, extras[..., None])[:, 1:, 0]]
        room = (extras.gather(1, best_k) - torch.ones_like(top_savers).cumsum(1) + 0.5).tanh()
        padded = [pad(each, (0, alone.shape[1] - first), value=-2.0) for each in columns]
        return [*padded, torch.full_like(alone, -1.0).scatter_(1, top_savers, room)]

    def hints(self, guess: Tensor) -> Tensor:
        """`Terms.hints`, and how each user's times compare with the guess's frame length."""
        probs = guess.detach().sigmoid()
        ranked = probs.gather(1, self._by_time)
        ahead_are_in = pad(ranked.cumprod(1)[:, :-1], (1, 0), value=1.0)
        is_first_out = self._to_users(ahead_are_in * (1 - ranked))
        others = (is_first_out * self._alone).sum(1, keepdim=True)
        on_vm = self._on_vm * self._slowdown.of(probs.sum(1, keepdim=True), LARGEST_LOG_SLOWDOWN)
        columns = [
            self._to_users(ahead_are_in),
            2 * others - 1,
            (10 * (self._alone - others)).tanh(),
            log_scaled(on_vm),
            log_scaled(on_vm * (1 - others / self._alone).clamp(min=0)),
        ]
        own = torch.stack(torch.broadcast_tensors(*columns), -1)
        return torch.cat([super().hints(guess), own], -1)

    def _to_users(self, ranked: Tensor) -> Tensor:
        """Reorder values that are sorted by local time back into the order of the users."""
        return torch.empty_like(ranked).scatter_(1, self._by_time, ranked)
