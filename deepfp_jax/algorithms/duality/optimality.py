"""The optimality conditions of a goal, as equations in the logarithms of their unknowns.

Each inequality x <= 1 has a Lagrange multiplier z and becomes the equation x + mu / z = 1, as in
any interior-point method. The barriers mu add up to the duality gap, which is driven to zero.

The floors are scaled by a share of at most 1, and the multiplier of that bound is the weight of the
objective. So either all floors are met, or the objective has no weight and the share is as large as
it can be.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from deepfp_jax.algorithms.duality.uplink import Costs, PerRow
from deepfp_jax.core import updates
from deepfp_jax.core.updates import Beams, Network
from deepfp_jax.linalg import largest, reciprocal
from deepfp_jax.objectives.base import Goal
from deepfp_jax.objectives.logs import log, or_one

FLOOR_MARGIN = 1e-5
_FLOOR_STRICTNESS = 5  # Floors are met this much more closely than `tol`.
_FIRST_WEIGHT = 0.1


class Unknowns(NamedTuple):
    """Logarithms. Those that the goal does not have are None."""

    signal: Array  # [stream]: the change of its received power
    uplink: Array  # [stream]: its power in the dual uplink
    budget: Array  # [bs]: the price of each station's budget
    antenna: Array | None  # [bs, tx]: the price of each antenna's limit
    gap: Array
    floor: Array | None = None  # [user]: the multipliers of the floors,
    cap: Array | None = None  # of the caps,
    fair: Array | None = None  # and of the common R / w of max-min
    level: Array | None = None  # that R / w, or the total power
    share: Array | None = None  # of the floors
    weight: Array | None = None  # of the objective


class Equations:
    """Those of one problem, for the streams that have a beam. Users and streams are flat lists."""

    def __init__(self, network: Network, beams: Beams) -> None:
        self.goal = goal = cast(Goal, network.goal)
        self.objective, self.users, self.streams = goal.objective, goal.weights.size, beams.shape[2]
        has_one_path = updates.has_one_path(network)
        self.is_convex = has_one_path and (self.objective.equalises or self.objective.saves_power)
        wanted = goal.floored | (goal.counted & (not self.objective.saves_power))
        is_on = wanted[..., None] & (beams != 0).any(-1)
        self.is_on, self.served, self.owed = is_on.ravel(), is_on.any(-1).ravel(), goal.owed.ravel()
        self.counted, self.floored = (x.ravel() & self.served for x in (goal.counted, goal.floored))
        self.weights, real = or_one(goal.weights).ravel(), goal.weights.dtype
        self.shares = jnp.ones(1, real) if network.shares is None else network.shares
        self.floors = None if goal.min_rate is None else or_one(goal.min_rate).ravel()
        self.caps = None if goal.max_rate is None else jnp.clip(goal.max_rate, 1e-9, 1e3).ravel()

        limits = network.antenna_power
        limits = jnp.ones((len(beams), 1), real) if limits is None else or_one(limits)
        self.limits = limits if limits.shape[1] > 1 else None
        self.budgets = limits[:, 0] if self.limits is None else jnp.ones(len(limits), real)
        self._by_subcarrier: Array | None = None
        self.error = network.csi_error
        if self.error is not None:
            by_user = self.error.reshape(self.users, len(self.shares), -1)[:, 0]
            self.error = self._per_stream(by_user) * self.is_on[:, None]

    def through_receivers(self, errors: Array, spread: PerRow) -> None:
        """In an uplink, `errors` `[stream, subcarrier, bs]` follow the receivers."""
        self._by_subcarrier = errors * self.is_on[:, None, None]
        self.error = (self._by_subcarrier * spread[..., None]).sum(1)

    def per_row(self, values: Array) -> PerRow:
        """From `[cell, receiver, stream]`."""
        by_stream = values.reshape(self.users, -1, self.streams).mT
        return by_stream.reshape(len(self.is_on), -1) * self.is_on[:, None]

    def rates(self, sinr: PerRow) -> Array:
        """Of each user, in bit/s/Hz."""
        return self._per_user(jnp.log1p(sinr) * self.shares) / jnp.log(2.0)

    def benefit(self, sinr: PerRow) -> PerRow:
        """The slope of the user's rate in each log SINR."""
        return sinr / (1 + sinr) * self.shares / jnp.log(2.0)

    @property
    def power_cost(self) -> Array:
        return cast(Array, self.goal.power_cost)

    def prices(self, at: Unknowns) -> Array:
        """`[bs, part]`: all that a unit of power costs, which is the dual uplink's noise."""
        prices = jnp.exp(at.budget)
        if self.objective.saves_power:
            prices += jnp.exp(cast(Array, at.weight) - cast(Array, at.level)) * self.power_cost
        if self.error is not None:
            prices += (jnp.exp(at.uplink)[:, None] * self.error).sum(0)
        return prices[:, None] + (0 if at.antenna is None else jnp.exp(at.antenna))

    def heard(self, at: Unknowns, costs: Costs, spread: PerRow) -> PerRow:
        """Interference and noise, times the power in the dual uplink."""
        prices = self.prices(at)
        spent = costs.caused[len(self.is_on) :].sum(-1).reshape(prices.shape) / prices
        if self._by_subcarrier is not None:
            noise = 1 + self._by_subcarrier @ spent.sum(-1)
            return costs.interference + jnp.exp(at.uplink)[:, None] * noise * spread
        return costs.interference + (jnp.exp(at.uplink) * self._noise(spent))[:, None] * spread

    def first(self, sinr: PerRow, gains: PerRow, power: Array, gap: float) -> Unknowns:
        """WMMSE's multipliers for the weights 1 / R. `gains` is its |u|^2 times the MSE weight."""
        rates = or_one(self.rates(sinr))
        worth = 1 / (rates * or_one(self.served.sum().astype(rates.dtype)))
        uplink = self._per_stream(worth) * (gains * self.shares).sum(-1) / jnp.log(2.0)
        price, zero = log(or_one(uplink.sum()) / len(self.budgets)), jnp.zeros_like(power)
        antenna = None if self.limits is None else jnp.full_like(self.limits, price)
        budget = price - jnp.log(self.budgets)
        at = Unknowns(0 * uplink, jnp.log(or_one(uplink)), budget, antenna, zero + jnp.log(gap))
        if self.floors is not None:
            weight = zero + jnp.log(_FIRST_WEIGHT)
            at = at._replace(floor=log(worth), share=zero - gap, weight=weight)
        if self.objective.saves_power:
            level = log(or_one(power * self.power_cost.mean()))
            return at._replace(level=level, budget=budget + weight)  # Most budgets will be slack.
        if self.objective.equalises:
            level = _mean(log(rates / self.weights), self.counted)
            return at._replace(fair=log(worth), level=level)
        return at if self.caps is None else at._replace(cap=log(worth * gap))

    def residuals(
        self, step: Unknowns, damping: Array, at: Unknowns, costs: Costs, heard: PerRow
    ) -> Unknowns:
        """One equation per unknown, at `at` + `step`. They hold to first order in `step`."""
        new, prices = jax.tree.map(jnp.add, at, step), self.prices(at)
        count, gap = len(self.is_on), jnp.exp(new.gap)
        moves = jnp.concatenate([step.uplink, (self.prices(new) / prices - 1).ravel()])
        borne = costs.caused @ (1 + step.signal) - costs.response @ moves
        spent = borne[count:].reshape(prices.shape) / prices
        # A stream has one SINR in both directions if these are equal. Each is the interference and
        # noise in one direction, times the stream's power in the other.
        down = jnp.exp(at.uplink) * self._noise(spent) + borne[:count]
        up = or_one((1 + moves) @ costs.caused)
        duality = jnp.log(down / up) + step.uplink - step.signal
        if self.is_convex:
            # Their sum says that both directions spend alike. Interference cancels in it, and
            # would hide that balance from Newton's method, so it takes the place of their mean.
            sent = (jnp.exp(new.uplink) * self.is_on * self._noise(spent)).sum()
            totals = jnp.log(or_one(sent) / or_one((self.prices(new) * spent).sum()))
            sizes = costs.caused.sum(0) * self.is_on
            duality += totals - (sizes * duality).sum() / or_one(sizes.sum())

        gain = step.signal - jnp.log(down / heard.sum(-1))  # in log SINR
        sinr = costs.signal * reciprocal(heard)
        benefit, rates = self.benefit(sinr).sum(-1), or_one(self.rates(sinr))
        moved = rates + self._per_user(benefit * gain)
        of_goal, raised, lowered = self._of_goal(step, new, moved, self._slopes(rates), spent)
        # More SINR earns a stream what it costs. The barrier lets a weak stream come back.
        even = jnp.where(self.owed, 0, reciprocal(self.is_on.sum().astype(gap.dtype)))
        barrier = gap * (raised * self._per_user(benefit) + even)
        earned = self._per_stream(raised) * benefit + self._per_stream(barrier)
        paid = down * jnp.exp(step.uplink) + self._per_stream(lowered) * benefit
        balance = jnp.log(paid / or_one(earned)) + damping * gain

        barrier = gap * or_one(self._uplink_power(at)) / prices.size
        budget = _within(spent.sum(-1) / self.budgets, new.budget, barrier / self.budgets)
        antenna = None
        if self.limits is not None:
            antenna = _within(spent / self.limits, new.antenna, barrier / self.limits)
        signal = jnp.where(self.is_on, balance, step.signal)
        uplink = jnp.where(self.is_on, duality, step.uplink)
        return Unknowns(signal, uplink, budget, antenna, step.gap, **of_goal)

    def importance(self, at: Unknowns, sinr: PerRow) -> Unknowns:
        """Of each equation's error. A stream that is fading out counts for little."""
        benefit = self.benefit(sinr).sum(-1).reshape(self.users, -1)
        parts = (benefit * reciprocal(largest(benefit))).ravel()
        return jax.tree.map(jnp.ones_like, at)._replace(signal=parts, uplink=parts)

    def restrained(self, residuals: Unknowns, step: Unknowns, restraint: Array | float) -> Unknowns:
        """Shortens the steps of multipliers, which are not unique if an inequality is redundant."""
        names = ("budget", "antenna", "floor", "cap", "fair", "weight")
        own = {name: x for name in names if (x := getattr(step, name)) is not None}
        return residuals._replace(
            **{name: getattr(residuals, name) - restraint * x for name, x in own.items()}
        )

    def shortfall(self, at: Unknowns, rates: Array) -> Array:
        """How far these rates are from the targets that the unknowns stand for."""
        short = jnp.zeros_like(at.gap)
        if self.floors is not None:
            missed = jnp.where(self.floored, 1 - rates / self.floors, 0).max()
            short = _FLOOR_STRICTNESS * jnp.minimum(missed, jnp.exp(cast(Array, at.weight)))
        if self.objective.equalises:
            targets = jnp.clip(self._levels(at), max=self.caps)
            short = jnp.maximum(short, jnp.where(self.counted, 1 - rates / targets, 0).max())
        return short

    def at_worth(self, at: Unknowns, power: Array | None) -> Unknowns:
        """With uplink powers that sum to what the limits, and any total `power`, are worth."""
        worth = (jnp.exp(at.budget) * self.budgets).sum()
        if at.antenna is not None:
            worth += (jnp.exp(at.antenna) * cast(Array, self.limits)).sum()
        if power is None:
            at = at._replace(weight=jnp.full_like(worth, -jnp.inf))
        else:
            worth += jnp.exp(cast(Array, at.weight) - cast(Array, at.level)) * power
        return at._replace(uplink=at.uplink + jnp.log(worth / or_one(self._uplink_power(at))))

    def _of_goal(
        self, step: Unknowns, new: Unknowns, rates: Array, slopes: Array, spent: Array
    ) -> tuple[dict[str, Array], Array, Array]:
        """The goal's own equations, and the multipliers that raise and lower each user's rate."""
        gap, weight = jnp.exp(new.gap), 1 if new.weight is None else jnp.exp(new.weight)
        holders = {"floor": self.floored, "fair": self.counted, "cap": self.served}
        floor, fair, cap = (
            jnp.zeros_like(rates) if (x := getattr(new, name)) is None else jnp.exp(x) * among
            for name, among in holders.items()
        )
        raised, out = floor + fair + weight * slopes, {}

        def bound(name: str, ratio: Array) -> None:
            """A user's barrier follows its multipliers, and leaves a lone bound no slack."""
            found = _within(ratio, getattr(new, name), gap * raised) - jnp.log1p(gap)
            out[name] = jnp.where(holders[name], found, getattr(step, name))

        if self.floors is not None:
            share = jnp.exp(cast(Array, new.share))
            floors = self.floors * share * (1 + FLOOR_MARGIN)
            bound("floor", floors / rates)
            out["share"] = jnp.log((floor * floors).sum() + weight)
            # This barrier falls faster than the others, since it takes from the floors.
            out["weight"] = _within(share, cast(Array, new.weight), gap**1.5 / 3)
        if self.objective.saves_power:
            total = (self.power_cost * spent.sum(-1)).sum()
            out["level"] = jnp.log(or_one(total)) - cast(Array, new.level)
        elif self.objective.equalises:
            bound("fair", jnp.clip(self._levels(new), max=self.caps) / rates)
            balance = jnp.log(or_one((fair * self._levels(new)).sum()) / weight)
            out["level"] = jnp.where(self.counted.any(), balance, cast(Array, step.level))
        elif self.caps is not None:
            bound("cap", rates / self.caps)
        return out, raised, cap

    def _slopes(self, rates: Array) -> Array:
        """Of the objective's logarithm, unless it has equations of its own. A step holds them."""
        if self.objective.saves_power or self.objective.equalises:
            return jnp.zeros_like(rates)

        def value(rates: Array) -> Array:
            return log(self.objective.value(self.goal, rates.reshape(self.goal.weights.shape)))

        return jax.grad(value)(rates)

    def _noise(self, spent: Array) -> Array | float:
        """Of each stream, when the parts send these powers: 1 and any estimation errors."""
        return 1.0 if self.error is None else 1 + (self.error * spent.sum(-1)).sum(-1)

    def _levels(self, at: Unknowns) -> Array:
        return self.weights * jnp.exp(cast(Array, at.level))

    def _uplink_power(self, at: Unknowns) -> Array:
        return (jnp.exp(at.uplink) * self.is_on).sum()

    def _per_user(self, values: Array) -> Array:
        return values.reshape(self.users, -1).sum(-1)

    def _per_stream(self, values: Array) -> Array:
        return jnp.repeat(values, self.streams, 0)


def _within(ratio: Array, multiplier: Array, barrier: Array) -> Array:
    """ratio <= 1, as the equation ratio + mu / z = 1, where `multiplier` is log z."""
    return jnp.log(ratio + barrier * jnp.exp(-multiplier))


def _mean(values: Array, among: Array) -> Array:
    return jnp.where(among, values, 0).sum() * reciprocal(among.sum().astype(values.dtype))
