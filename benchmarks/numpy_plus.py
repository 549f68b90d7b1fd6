"""`deepfp-plus` in vectorised NumPy and complex64: the yardstick for the default method.

It serves the plain problem at power = noise = weights = 1, with more antennas at a user than
streams. Per-stream arrays are `[problem, cell, own]`, and beams `[problem, cell, tx, own]`.
"""

from typing import Any, NamedTuple

import numpy as np

from benchmarks.numpy_methods import Batch, herm

_TINY, _FLOOR = 1e-12, 1e-4


class _Graph(NamedTuple):
    activity: np.ndarray
    heard: np.ndarray
    harmed: np.ndarray
    streams: int


def deepfp_plus(batch: Batch, params: Any, streams: int = 2) -> np.ndarray:
    v = _start(batch, streams)
    previous, best = v, np.zeros(batch.count, np.float32)
    state = np.zeros((batch.count, v[0, :, 0].size, 32), np.float32)
    for layer in range(len(params["before"]["Dense_0"]["bias"])):
        weights = {
            name: [(d["kernel"][layer], d["bias"][layer]) for _, d in sorted(params[name].items())]
            for name in ("before", "after")
        }
        v, previous, state, rate = _layer(batch, weights, v, previous, state, streams)
        best = np.maximum(best, rate)
    return np.maximum(best, batch.sum_rate(v))


def _abs2(x: np.ndarray) -> np.ndarray:
    return x.real**2 + x.imag**2


def _energy(v: np.ndarray) -> np.ndarray:
    return _abs2(v).sum(-2)


def _cell(x: np.ndarray) -> np.ndarray:
    return x.sum(-1, keepdims=True)


def _filled(v: np.ndarray) -> np.ndarray:
    return v / np.sqrt(_cell(_energy(v)))[..., None]


def _log(x: np.ndarray, low: float = 1e-4, high: float = 1e4) -> np.ndarray:
    return np.log((x + low) / (1 + x / high)) / 4


def _bounded(x: np.ndarray, limit: float) -> np.ndarray:
    return limit * np.tanh(x / limit)


def _stack(*columns: Any) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*columns), -1, dtype=np.float32)


def _start(batch: Batch, streams: int) -> np.ndarray:
    own = batch.own_links()
    left = np.linalg.eigh(own @ herm(own))[1][..., : -streams - 1 : -1]
    rows = (herm(left) @ own).reshape(batch.count, batch.cells, -1, batch.tx)
    size = rows.shape[-2]
    v = herm(np.linalg.solve(rows @ herm(rows) + size * np.eye(size, dtype=np.float32), rows))
    return _filled(v / np.sqrt(_energy(v))[..., None, :])


def _drop(relief: np.ndarray, nats: np.ndarray, log_snr: np.ndarray, groups: int) -> tuple:
    gain = relief - nats
    strength = np.clip(10 * gain / 1.0001 - 0.2, 0, 1)
    order = np.where(strength > 0, gain - 0.03 * log_snr, -np.inf).reshape(len(gain), groups, -1)
    first = np.arange(order.shape[-1]) == order.argmax(-1, keepdims=True)
    return (
        gain / (relief + nats + _TINY),
        np.arcsinh(gain / 1.0001) / 2,
        first.reshape(gain.shape) * strength,
    )


def _block(
    weights: list, state: np.ndarray, inputs: np.ndarray, graph: _Graph, near: Any = None
) -> tuple:
    def dense(number: int, x: np.ndarray, leaks: bool) -> np.ndarray:
        x = x @ weights[number][0] + weights[number][1]
        return np.maximum(x, 0.1 * x) if leaks else x

    shape, flat = inputs.shape[:-1], (*state.shape[:2], -1)
    local = dense(0, np.concatenate([state, inputs.reshape(flat)], -1), True)
    sent = np.split(dense(1, local, False), 4 + (near is not None), -1)
    users = sent[2].reshape(len(state), -1, graph.streams, 8).mean(2).repeat(graph.streams, 1)
    cells = (graph.activity[..., None, :] @ sent[3].reshape(*shape, -1)).repeat(shape[-1], -2)
    parts = [local, graph.heard @ sent[0], graph.harmed @ sent[1], users, cells.reshape(flat)]
    if near is not None:
        parts.append((near @ sent[4].reshape(*shape, -1)).reshape(flat))
    mixed = dense(2, np.concatenate(parts, -1), True)
    return np.tanh(mixed), np.moveaxis(dense(3, mixed, False), -1, 0).reshape(-1, *shape)


def _observe(
    batch: Batch, v: np.ndarray, others: np.ndarray, combiners: np.ndarray, sinr: np.ndarray
) -> tuple:
    shape, streams = sinr.shape, combiners.shape[-2]
    flat, column = (batch.count, 1, -1), (batch.count, -1, 1)
    power, noise = _energy(v), _abs2(combiners).sum(-1).reshape(shape)
    nats, reliability, eta = np.log1p(sinr), sinr / (1 + sinr), _cell(noise)
    load = _cell(reliability)
    coupling = _abs2(combiners @ others).reshape(batch.count, sinr[0].size, -1)
    cell = np.arange(sinr[0].size) // shape[-1]
    inside = coupling * (cell[:, None] == cell)
    heard_in, harm_in, heard_out, harm_out = (
        x.sum(axis).reshape(shape) for x in (inside, coupling - inside) for axis in (2, 1)
    )
    disturbance = noise + heard_in + heard_out + _TINY
    cost = eta * power + harm_in + harm_out + _TINY
    balance = _cell(heard_out - harm_out)
    total_gain, own_gain = (x.repeat(streams, -1) for x in batch.gains)
    heard = coupling / disturbance.reshape(column)
    left = np.maximum(1 - heard, (noise / disturbance).reshape(column)) + _FLOOR
    relief = np.log1p(reliability.reshape(column) * heard / left).sum(1).reshape(shape)
    log_snr = np.log(reliability + _TINY) - np.log(noise + 1e-38)
    drop = _drop(relief, nats, log_snr, 1)
    by_user = reliability.reshape(*shape[:2], -1, streams).sum(-1).repeat(streams, -1)
    features = _stack(
        *(_log(sinr, high=1e5), reliability, 1, _log(np.float32(1), low=1e-2)),  # type: ignore[arg-type]
        *(_log(power * (load + 1)), _log(_cell(power)), _log(reliability / load * (load + 1))),
        *(_log(noise / disturbance), heard_in / disturbance, heard_out / disturbance),
        *(_log(eta * power / cost), harm_in / cost, harm_out / cost),
        *(np.arcsinh(4 * np.log((reliability + _TINY) / cost)) / 2, np.arcsinh(balance / eta) / 2),
        *(balance / (load + abs(balance)), _log(eta / load), _log(own_gain, high=1e6) / 2),
        *(_log(total_gain / own_gain, high=1e2), _log(sinr / (own_gain * power + _TINY))),
        *(_log(load / batch.tx, 1e-2, 4), _log(load.sum(1, keepdims=True) / batch.tx, 1e-2, 8)),
        *(by_user / batch.rx, *drop, np.arcsinh(nats) / 2, *[0] * 14),  # no condition and no goal
    )
    graph = _Graph(reliability / load, heard, (coupling / cost.reshape(flat)).mT, streams)
    worth = (eta - noise) * -np.log1p(-np.minimum(power, 0.7))
    return features, graph, eta, log_snr, worth, drop[2]


def _layer(
    batch: Batch,
    weights: dict,
    v: np.ndarray,
    previous: np.ndarray,
    state: np.ndarray,
    streams: int,
) -> tuple:
    others, a, w = batch.receive(v)
    root = np.linalg.cholesky(w)
    combiners = np.linalg.solve(root, herm(a))
    shape, cell = (batch.count, batch.cells, v.shape[-1]), np.arange(batch.cells)
    sinr = np.maximum(np.diagonal(root, 0, -2, -1).real ** 2 - 1, 0).reshape(shape)
    features, graph, eta, log_snr, worth, most_harmful = _observe(batch, v, others, combiners, sinr)

    def pool(x: np.ndarray) -> np.ndarray:
        return _cell(graph.activity * x)

    state, (inside, outside, log_eta) = _block(weights["before"], state, features, graph)
    inside, outside = np.exp(_bounded(inside, 3)), np.exp(_bounded(outside, 3))
    emphasis = np.where(
        np.eye(batch.cells, dtype=bool)[..., None], inside[:, None], outside[:, None]
    )
    emphasised = combiners[:, None] * emphasis.reshape(*shape[:2], -1, streams, 1)
    factor = (emphasised @ batch.h.reshape(*shape[:2], -1, batch.rx, batch.tx)).reshape(
        *shape[:2], -1, batch.tx
    )
    own = factor.reshape(*shape[:2], *shape[1:], batch.tx)[:, cell, cell]
    matrix = herm(factor) @ factor
    np.einsum("...ii->...i", matrix)[...] += eta * np.exp(_bounded(2 * pool(log_eta), 8))
    columns = np.linalg.solve(matrix, herm(own))
    hat = own @ columns
    leverage = np.diagonal(hat, 0, -2, -1).real
    rows = herm(columns * inside[..., None, :]).reshape(*root.shape[:3], batch.tx)
    solved = herm((root @ rows).reshape(*shape, batch.tx))

    old, plain = _filled(v), _filled(solved)
    level = np.log(_cell(_energy(v)) + _TINY) / 2
    growth = _bounded(np.log(_cell(_energy(solved)) + _TINY) / 2 - level, 4)
    error = np.maximum(1 - leverage, 0) + _FLOOR
    gap = np.log((1 / (1 + sinr) + _FLOOR) / error) / 2
    move, last = plain - old, old - previous
    before, after, moved, last_moved = (_energy(x) + _TINY for x in (old, plain, move, last))
    user = np.arange(shape[-1]) // streams
    overlap = _abs2(hat) / (error[..., None] * error[..., None, :])
    lost = -np.log1p(-np.minimum(overlap, 1 - 1e-4) * (user[:, None] != user))
    total = lost.sum(-1)
    *drop, spare = _drop(total + worth, np.maximum(-np.log(error), 0), log_snr, batch.cells)
    change = 3 * np.tanh(gap / 3), 3 * np.tanh(np.log(after / before) / 6)
    features = _stack(
        *(*change, np.arcsinh(10 * gap) / 2, leverage.clip(0, 1)),
        *(_log(moved / before), _log(last_moved / before)),
        (move.conj() * last).real.sum(-2) / (np.sqrt(moved * last_moved) + 1e-4 * before),
        *(*drop, np.arcsinh(total), spare, np.arcsinh(growth), 0),
    )
    state, out = _block(weights["after"], state, features, graph, lost / (total[..., None] + 0.3))
    gain = out[0] + (out[9] - 4) * spare + 2 * out[10] * most_harmful
    gain = np.exp(_bounded(gain + out[1] * change[0] + out[2] * change[1], 4))
    relax, momentum = _bounded(out[3], 3)[..., None, :], _bounded(out[4], 2)[..., None, :]
    v = (plain + move * relax + last * momentum) * gain[..., None, :]
    level += np.log(_cell(_energy(v)) + _TINY) / 2 + pool(out[5]) + pool(out[6]) * growth
    v = _filled(v) * np.exp(level.clip(-10, 0))[..., None]
    return v, old, state, np.log2(1 + sinr).sum((1, 2))
