"""The equations of the DeepFP paper, as pure functions of one problem at power = noise = 1.

Zhu, Chang, Xiang and Shen, "DeepFP: deep-unfolded fractional programming for MIMO beamforming",
IEEE Trans. Commun., 2026. Numbers in brackets are its equations. In the words of WMMSE, Y is the
MMSE receiver, I + Gamma is the MSE weight W, and one iteration sets V = (eta I + L)^-1 Lambda.

Every N_t x d matrix (V, Lambda, G) is stored as its conjugate transpose, one stream to a row, so
that the long antenna axis is the contiguous one. Y and Gamma are kept in square-root form: I +
Gamma = C C^H and U = Y C. Then L = B^H B, where B has one row sqrt(w) u^H H for each stream. A
receiver is a user on one subcarrier. Without subbands it is simply a user. A link leads from a
station to a receiver, and a dense network has one from every station.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from deepfp_jax import linalg
from deepfp_jax.conditions import budgets, clusters, estimates, subbands, uplink
from deepfp_jax.conditions import links as linking
from deepfp_jax.conditions.clusters import Clusters
from deepfp_jax.conditions.uplink import Listeners
from deepfp_jax.core import filters
from deepfp_jax.inputs import fields
from deepfp_jax.linalg import contract, energy, matmul, scaled
from deepfp_jax.linalg.native import fusing
from deepfp_jax.objectives.base import Goal
from deepfp_jax.objectives.weight_updates import Targets
from deepfp_jax.problem import amplitude

Beams = Complex[Array, "cell user stream tx"]
Factor = Complex[Array, "cell all_streams tx"]
PerCell = Float[Array, "cell"]
PER_USER = (-2, -1)
PER_CELL = (-3, -2, -1)
FEW_ANTENNAS = 16  # Up to this, matrices of rx by rx cost less than avoiding them does.


@fields.with_more
class Network(NamedTuple):
    """One problem at power = noise = 1. A condition that the problem does not have is None.

    Attributes:
      channels: H, `[cell, receiver, link, rx, tx]`.
      weights: w, `[cell, receiver]`, with a maximum of 1. A goal changes them between steps.
      serving: each receiver's channel from its own station, `[cell, receiver, rx, tx]`.
      shares: `[subcarrier]`, each subcarrier's share of its subband.
      targets: how far each user is from the rate that the goal asks for.
      clusters: which stations each cell uses, under joint transmission.
      goal: the `Goal`, for a method that has a certificate.
      links: the station of each link, `[cell, user, link]`, unless the network is dense.
      whole: the network with all its links, if this one has dropped the weak ones.
      csi_error: `[cell, receiver, link]`.
      antenna_power: `[bs, tx]`. Under joint transmission without such limits it is `[bs, 1]`, and
        holds the budgets.
      max_streams: `[bs]`.
      ranks: `[cell, receiver]`, the most streams of each user.
      more: the problem's other fields. Each also reads under its name, as `network.min_rate`.
      antennas: the true N_t, if the channels are coordinates in a basis of their own span.
      listeners: who receives whom in an uplink. `channels` then has one cell, which stands for all.
    """

    channels: Array
    weights: Array
    serving: Array
    shares: Array | None = None
    targets: Targets | None = None
    clusters: Clusters | None = None
    goal: Goal | None = None
    links: Array | None = None
    whole: "Network | None" = None
    csi_error: Array | None = None
    antenna_power: Array | None = None
    max_streams: Array | None = None
    ranks: Array | None = None
    more: dict[str, Array] | None = None
    antennas: Array | None = None
    listeners: Listeners | None = None

    @property
    def error(self) -> Array | None:
        """Method files may use this name for `csi_error`."""
        return self.csi_error

    @property
    def limits(self) -> Array | None:
        """Method files may use this name for `antenna_power`."""
        return self.antenna_power


class Gram(NamedTuple):
    """All that the updates need of a B with more rows than antennas."""

    matrix: Complex[Array, "cell tx tx"]  # B^H B
    own: Complex[Array, "cell own tx"]  # `own_rows`


class Point(NamedTuple):
    """Beamformers, with the MMSE receivers and the SINRs that they lead to."""

    beams: Beams
    interference: Complex[Array, "cell receiver rx heard_streams"]  # H V, own streams zeroed
    combiners: Complex[Array, "cell receiver stream rx"]  # U^H
    root: Complex[Array, "cell receiver stream stream"]  # C
    root_inverse: Complex[Array, "cell receiver stream stream"]
    sinr: Float[Array, "cell receiver stream"]  # under successive cancellation within a user


class UplinkPoint(Point):
    """Its `interference` is `leaked`, since H V would be a copy for each user."""


class Extra(NamedTuple):
    """Streams that belong to no user."""

    signals: Complex[Array, "cell receiver rx extra"]  # those that interfere
    power: Float[Array, "bs"]  # of all of them


def make_network(
    channels: Complex[Array, "*subcarrier cell user link rx tx"],
    weights: Float[Array, "cell user"],
    shares: Float[Array, "*subcarrier"] | None = None,
    stations: Int[Array, "cell slot"] | None = None,
    links: Int[Array, "cell user link"] | None = None,
    **more: Array,
) -> Network:
    """Arranges a problem for the equations. `more` holds its other fields, by name."""
    joint = None
    if stations is not None:
        limits = more.setdefault("antenna_power", jnp.ones((channels.shape[-3], 1), weights.dtype))
        joint = clusters.make(stations, limits, channels.shape[-1])
        channels = clusters.channels_of(joint, channels)
    channels, weights = (
        subbands.as_receivers(channels, shares),
        subbands.shared_out(weights, shares),
    )
    more |= {
        name: subbands.repeated(x, shares) for name, x in more.items() if fields.has_users(name)
    }
    own = {"channels": channels, "weights": weights, "serving": linking.own(links, channels)}
    return fields.filled(Network, **own, shares=shares, clusters=joint, links=links, **more)


def make_uplink(
    channels: Complex[Array, "*subcarrier 1 bs user rx tx"],
    weights: Float[Array, "user 1"],
    received_by: Float[Array, "1 bs user"],
    stations: Int[Array, "group slot"],
    shares: Float[Array, "*subcarrier"] | None = None,
    csi_error: Float[Array, "1 bs user"] | None = None,
    **of_goal: Array,
) -> Network:
    """As `make_network`, for the arrays of `problem/uplink.py`."""
    listeners = Listeners(received_by[0].T, stations, None if csi_error is None else csi_error[0].T)
    channels, serving = uplink.arranged(channels, listeners)
    weights = subbands.shared_out(weights, shares)
    return Network(channels, weights, serving, shares, listeners=listeners)


def antennas(network: Network) -> Float[Array, ""]:
    """N_t, whatever the basis of the channels."""
    given = network.channels.shape[-1] if network.antennas is None else network.antennas
    return jnp.asarray(given, network.weights.dtype)


def user_weights(network: Network) -> Float[Array, "cell user"]:
    """Each user's weight w, summed over its subcarriers."""
    return subbands.total(network.weights, network.shares)


def reweighted(network: Network, weights: Float[Array, "cell user"]) -> Network:
    """The same network with these user weights."""
    return network._replace(weights=subbands.shared_out(weights, network.shares))


def reachable(network: Network) -> Bool[Array, "cell user"]:
    """Which users have a channel from a serving antenna that may send."""
    heard = network.serving != 0
    if network.antenna_power is not None:
        heard &= clusters.spread(network.clusters, network.antenna_power)[:, None, None] > 0
    return subbands.total(heard.any((-2, -1)), network.shares) > 0


def has_one_path(network: Network) -> bool:
    """Whether this is a downlink in which each user has one antenna and one subcarrier."""
    return network.channels.shape[-2] == 1 and network.shares is None and not network.listeners


def received(network: Network, beams: Beams) -> Complex[Array, "#cell receiver rx link own"]:
    """H V: what each receiver gets of every stream of every station that it hears."""
    return linking.contract(
        network.links,
        "cell receiver link rx tx, conj(bs own tx) -> cell receiver rx link own",
        network.channels,
        beams.reshape(len(beams), -1, beams.shape[-1]),
    )


def arriving(network: Network, beams: Beams, extra: Extra | None) -> tuple[Array, Array | None]:
    """`[cell, receiver, rx, heard_streams]`, and the noise that `csi_error` adds."""
    signals = received(network, beams)
    signals, added = signals.reshape(*signals.shape[:3], -1), None
    if network.csi_error is not None:
        added = estimates.noise(network.csi_error, beams, network.clusters, network.links)
        added = added if extra is None else added + network.csi_error @ extra.power
    if extra is not None:  # They come last, as if they were the streams of further users.
        padding = -extra.signals.shape[-1] % beams.shape[2]
        blank = jnp.zeros((*signals.shape[:3], padding), signals.dtype)
        signals = jnp.concatenate([signals, extra.signals, blank], -1)
    return signals, added


def receive(network: Network, beams: Beams, extra: Extra | None = None) -> Point:
    """Computes every user's MMSE receiver (9) and SINR matrix (10) for these beams."""
    cells, users, streams, _ = beams.shape
    _, count, _, rx, _ = network.channels.shape
    signals, added = arriving(network, beams, extra)
    owners = users * linking.own_place(network.links, cells)[:, None] + np.arange(users)
    owners = np.repeat(owners, count // users, 1).astype(np.int32)
    if network.listeners is not None:
        return _at_stations(network.listeners, beams, signals, owners)
    per_noise = None if added is None else lax.rsqrt(1 + added)
    if rx <= max(signals.shape[-1], FEW_ANTENNAS):
        return _fused(beams, signals, owners, per_noise)
    places = streams * jnp.asarray(owners)[..., None] + np.arange(streams)
    own = places[..., None] == jnp.arange(signals.shape[-1])
    white = signals if per_noise is None else scaled(signals, per_noise[..., None, None])
    basis = filters.orthonormal(filters.mmse(white, own.astype(signals.dtype)))
    point = _fused(beams, matmul(basis, signals), owners, per_noise)
    interference = jnp.where(own.any(-2, keepdims=True), 0, signals)
    return point._replace(interference=interference, combiners=matmul(point.combiners, basis))


def _at_stations(listeners: Listeners, beams: Beams, signals: Array, owners: np.ndarray) -> Point:
    """The users of one group share the factorisation of their covariance."""
    added, rx = listeners.noise(beams), signals.shape[2]
    per_noise = None if added is None else listeners.per_antenna(lax.rsqrt(1 + added), rx)
    white = signals if per_noise is None else scaled(signals, per_noise[:, None])
    found = filters.mmse(
        listeners.by_group(white[0]), listeners.wanted(beams.shape[2], white.dtype)
    )
    basis = filters.orthonormal(listeners.by_user(found))
    point = _fused(beams, matmul(basis, white), owners, None)
    combiners = matmul(point.combiners, basis)
    combiners = combiners if per_noise is None else scaled(combiners, per_noise)
    return UplinkPoint(beams, leaked(point), combiners, *point[3:])


def _fused(beams: Beams, signals: Array, owners: np.ndarray, per_noise: Array | None) -> Point:
    (cells, count, rx, heard), streams = signals.shape, beams.shape[2]
    rows, square = (fusing.shaped(cells, count, streams, n, kind=complex) for n in (rx, streams))
    like = (signals, rows, square, square, fusing.shaped(cells, count, streams))
    arguments, sizes = (signals, owners, per_noise), (rx, heard, streams)
    return Point(beams, *fusing.run("receive", receivers, arguments, like, sizes, streams=streams))


def receivers(
    signals: Complex[Array, "cell receiver rx heard_streams"],
    owners: Int[Array, "cell receiver"],
    per_noise: Float[Array, "cell receiver"] | None,
    streams: int,
) -> tuple[Array, Array, Array, Array, Array]:
    """The rest of a `Point`. On a CPU, `native/receive.h` stands in for this.

    It comes from F = I + sum over the other users of H V V^H H^H, which is (3). The full covariance
    D is not used, since D minus the user's own signal loses all precision at high SNR. `owners` are
    the users' places among those that they hear, and `per_noise` is 1 / sqrt(noise).
    """
    cells, count, rx, heard = signals.shape

    def over_noise(x: Array) -> Array:
        return x if per_noise is None else scaled(x, per_noise[..., None, None])

    interference = jnp.where(jnp.arange(heard) // streams == owners[..., None, None], 0, signals)
    whiten = over_noise(linalg.root_of_identity_plus_gram(over_noise(interference)).inverse)
    by_user = signals.reshape(cells * count, rx, -1, streams)
    signal = jnp.take_along_axis(by_user, owners.reshape(-1, 1, 1, 1), 2, mode="promise_in_bounds")
    signal = signal.reshape(cells, count, rx, streams)
    whitened = contract("conj(rx stream), conj(white rx) -> stream white", signal, whiten)
    root = linalg.root_of_identity_plus_gram(whitened)
    return interference, matmul(matmul(root.inverse, whitened), whiten), *root


def rates(point: Point) -> Float[Array, "cell receiver"]:
    """Each receiver's rate in bit/s/Hz, (2): R = log2 det(I + Gamma)."""
    return jnp.log1p(point.sinr).sum(-1) / jnp.log(2.0)


def user_rates(network: Network, point: Point) -> Float[Array, "cell user"]:
    """Each user's rate in bit/s/Hz: the mean of `rates` over its subband."""
    return subbands.mean(rates(point), network.shares)


def rate_changes(
    network: Network, point: Point, beams: Beams, extra: Extra | None = None
) -> Float[Array, "cell user"]:
    """Has the gradient of `user_rates` at `point`, with the MMSE receivers held fixed.

    dR = 2 Re tr(Y^H d(H V)) - d|U^H H V_others|^2 - |U|^2 d(noise), in nats. Differentiating
    `receive` would give the same, at several times the cost.
    """
    own = linalg.times_adjoint(subbands.repeated(beams, network.shares), network.serving)
    heard, added = arriving(network, beams, extra)
    nats = 2 * linalg.inner(update_y(point), own, PER_USER)
    nats -= 2 * linalg.inner(leaked(point), matmul(point.combiners, heard), PER_USER)
    if network.listeners and (at_stations := network.listeners.noise(beams)) is not None:
        nats -= network.listeners.gains(point.combiners).sum(2) @ at_stations
    if added is not None:
        nats -= energy(point.combiners, PER_USER) * added
    return subbands.mean(nats, network.shares) / jnp.log(2.0)


def weighted_sum_rate(network: Network, point: Point) -> Float[Array, ""]:
    """The objective sum w R, in bit/s/Hz."""
    return (network.weights * rates(point)).sum()


def update_y(point: Point) -> Complex[Array, "cell receiver stream rx"]:
    """The MMSE receivers, (9): Y = D^-1 H V. They are returned as Y^H."""
    return linalg.adjoint_times(point.root_inverse, point.combiners)


def update_gamma(point: Point) -> Complex[Array, "cell receiver stream stream"]:
    """The SINR matrices, (10): Gamma = V^H H^H F^-1 H V."""
    return linalg.row_gram(point.root) - jnp.eye(point.root.shape[-1], dtype=point.root.dtype)


def weighted_root(network: Network, point: Point) -> Complex[Array, "cell receiver stream stream"]:
    """The matrix sqrt(w) C. A user's Lambda^H is this times the user's rows of B."""
    return scaled(point.root, amplitude(network.weights, jnp)[..., None, None])


def l_factor(network: Network, point: Point, emphasis: Array | None = None) -> Factor:
    """Each station's factor B of L = B^H B, with the row sqrt(w) u^H H for every stream.

    Under `csi_error`, L also has a multiple of I, which `shifted` adds. `emphasis` `[bs, cell,
    receiver, stream]` scales the rows. The network must be dense.
    """
    emphasis = None if emphasis is None else jnp.moveaxis(emphasis, 0, 2)
    return _by_station(network, _weighted_combiners(network, point, emphasis))


def compact_l_factor(
    network: Network, point: Point, emphasis: Array | None = None
) -> Factor | Gram:
    """`l_factor`, or its `Gram` if smaller. `emphasis` is `[cell, receiver, link, stream]`."""
    return compact_factor(network, _weighted_combiners(network, point, emphasis))


def compact_factor(
    network: Network, combiners: Complex[Array, "cell receiver #link stream rx"]
) -> Factor | Gram:
    """The rows u^H H from each station to all streams that hear it, or their `Gram` if smaller."""
    cells, receivers, _, streams, _ = combiners.shape
    tx = network.channels.shape[-1]
    if network.links is None and cells * receivers * streams <= tx:
        return _by_station(network, combiners)
    if network.listeners is not None:
        factor = _by_station(network, combiners)
        return Gram(linalg.gram(factor), own_rows(factor))
    own = matmul(linking.own(network.links, combiners), network.serving)
    return Gram(
        linking.gram(network.links, combiners, network.channels), own.reshape(cells, -1, tx)
    )


def through(
    network: Network,
    combiners: Complex[Array, "cell receiver *link stream rx"],
    axes: str = "link cell receiver stream",
) -> Complex[Array, "... tx"]:
    """The channel u^H H along each link to each stream, through the receivers u^H."""
    link = "link" if combiners.ndim == 5 else ""
    cell, channels = ("", network.channels[0]) if network.listeners else ("cell", network.channels)
    formula = f"cell receiver {link} stream rx, {cell} receiver link rx tx -> {axes} tx"
    return contract(formula, combiners, channels)


def _weighted_combiners(network: Network, point: Point, emphasis: Array | None) -> Array:
    sizes = amplitude(network.weights, jnp)[..., None, None]
    sizes = sizes if emphasis is None else sizes * emphasis
    return scaled(point.combiners[:, :, None], sizes[..., None])


def _by_station(network: Network, combiners: Array) -> Factor:
    rows = through(network, combiners[:, :, 0] if combiners.shape[2] == 1 else combiners)
    return rows.reshape(len(rows), -1, rows.shape[-1])


def own_rows(factor: Inexact[Array, "cell all_streams *n"] | Gram) -> Inexact[Array, "cell own *n"]:
    """Of each station's B, the rows of the streams that the station sends itself."""
    if isinstance(factor, Gram):
        return factor.own
    cells = factor.shape[0]
    if cells == 1:
        return factor
    cell = np.arange(cells)
    return factor.reshape(cells, cells, -1, *factor.shape[2:])[cell, cell]


def gram_of(factor: Factor | Gram) -> Complex[Array, "cell tx tx"]:
    """Each station's B^H B."""
    return factor.matrix if isinstance(factor, Gram) else linalg.gram(factor)


def l_load(network: Network, point: Point) -> Float[Array, "bs"] | None:
    """The c of L = B^H B + c I, or None without `csi_error`."""
    if network.listeners and network.listeners.error is not None:
        gains = network.listeners.gains(point.combiners)
        return network.listeners.error @ (network.weights[..., None, None] * gains).sum((0, 1, 2))
    return estimates.load(network.csi_error, network.weights, point.combiners, network.links)


def shifted(network: Network, point: Point, values: Float[Array, "bs"]) -> Float[Array, "bs"]:
    """Adds to `values` the c of L = B^H B + c I. It is zero without `csi_error`."""
    load = l_load(network, point)
    return values if load is None else values + load


def rows_to_lambda(
    network: Network, point: Point, rows: Complex[Array, "cell own n"]
) -> Complex[Array, "cell user stream n"]:
    """Lambda^H M = sqrt(w) C (B_own M), from the rows B_own M, for any matrix M."""
    by_receiver = rows.reshape(*point.sinr.shape, -1)
    return subbands.total(matmul(weighted_root(network, point), by_receiver), network.shares)


def update_lambda(network: Network, point: Point) -> Beams:
    """The right-hand side of the beamformer update, (8): Lambda = w H^H Y (I + Gamma)."""
    return rows_to_lambda(network, point, own_rows(compact_l_factor(network, point)))


def update_l(network: Network, point: Point) -> Complex[Array, "cell tx tx"]:
    """The matrix of the beamformer update, (12): L = sum w H^H Y (I + Gamma) Y^H H."""
    matrix = gram_of(compact_l_factor(network, point))
    load = shifted(network, point, jnp.zeros(len(matrix), matrix.real.dtype))
    return matrix + load[:, None, None] * jnp.eye(matrix.shape[-1], dtype=load.dtype)


def ascent_direction(network: Network, point: Point) -> Beams:
    """The gradient of the weighted sum rate in V, (19): G = Lambda - L V.

    L is not formed. A user's own terms in Lambda and L V nearly cancel, so their exact difference w
    H^H Y is used.
    """
    weights = network.weights[..., None, None]
    benefit = matmul(scaled(update_y(point), weights), network.serving)
    weighted = scaled(point.combiners, weights)
    if network.listeners is None:
        if point.combiners.shape[-1] > FEW_ANTENNAS:
            priced = linalg.adjoint_times(weighted, leaked(point))
        else:
            priced = matmul(linalg.adjoint_times(weighted, point.combiners), point.interference)
        harm = linking.contract(
            network.links,
            "conj(cell receiver rx link stream), cell receiver link rx tx -> bs stream tx",
            priced.reshape(*priced.shape[:3], network.channels.shape[2], -1),
            network.channels,
        )
    else:  # In that order, each user would hold a matrix as large as the channels.
        rows = _by_station(network, weighted[:, :, None])
        leaks = leaked(point).reshape(rows.shape[1], len(rows), -1)
        harm = contract("conj(row bs stream), bs row tx -> bs stream tx", leaks, rows)
    direction = subbands.total(benefit, network.shares) - harm.reshape(point.beams.shape)
    load = l_load(network, point)
    if load is None:
        return direction
    return direction - budgets.per_antenna(
        point.beams, clusters.spread(network.clusters, load[:, None])
    )


def leaked(point: Point) -> Complex[Array, "cell receiver stream heard_streams"]:
    """The amplitude u^H H v at each stream's receiver from the streams of other users."""
    if isinstance(point, UplinkPoint):
        return point.interference
    return matmul(point.combiners, point.interference)


def coupling(point: Point) -> Float[Array, "all_combiners heard_streams"]:
    """The interference |u^H H v|^2 at each stream's receiver (rows) from other users' streams."""
    return linalg.abs2(leaked(point)).reshape(point.sinr.size, -1)


def cell_power(beams: Beams) -> PerCell:
    """The power that each cell sends: sum |V|^2 over its users."""
    return energy(beams, PER_CELL)


def scale_power(beams: Beams) -> Beams:
    """Scales down the cells that exceed their budget, (18): V / sqrt(max(1, sum |V|^2))."""
    return scaled(beams, lax.rsqrt(jnp.maximum(cell_power(beams), 1))[:, None, None, None])


def fill_power(beams: Beams) -> Beams:
    """Scales each cell to exactly its budget, V / sqrt(sum |V|^2). A silent cell stays silent."""
    return linalg.unit(beams, PER_CELL)


def gradient_step(
    beams: Beams,
    direction: Beams,
    step: Float[Array, "cell #user"],
    limits: Float[Array, "cell tx"] | None = None,
) -> Beams:
    """One step of projected gradient ascent, (18) and (19): V + G / lambda, within the budget.

    `step` is 1 / lambda. `limits` is `network.antenna_power`.
    """
    moved = beams + scaled(direction, step[..., None, None])
    return scale_power(moved) if limits is None else budgets.project(moved, limits)


def surrogate(
    network: Network, point: Point, beams: Beams, curvature: Float[Array, "cell #user"]
) -> Float[Array, ""]:
    """The lower bound f_n of (15) at `beams` in bit/s/Hz, with Gamma, Y and Z optimal at `point`.

    There f_n is the rate at Z plus 2 Re <V - Z, G> - lambda |V - Z|^2. `curvature` is lambda.
    """
    move = beams - point.beams
    slope = linalg.inner(move, ascent_direction(network, point), PER_USER)
    gain = (2 * slope - curvature * energy(move, PER_USER)).sum()
    return weighted_sum_rate(network, point) + gain / jnp.log(2.0)
