"""DeepFP, FastFP and WMMSE in vectorised NumPy and complex64: the yardstick for our own.

They take the same shortcuts where NumPy can: BLAS products per base station, no L in DeepFP, and
one eigendecomposition with Newton's method in WMMSE. Power, noise and weights are 1.
"""

import functools
from typing import Any

import numpy as np


def herm(x: np.ndarray) -> np.ndarray:
    return x.conj().mT


def _scale(v: np.ndarray) -> np.ndarray:
    return v / np.sqrt(np.maximum((abs(v) ** 2).sum((-2, -1), keepdims=True), 1))


class Batch:
    """Channels `[problem, cell, user, bs, rx, tx]`. Beams are `[problem, cell, tx, stream]`."""

    def __init__(self, channels: np.ndarray) -> None:
        self.count, self.cells, self.users, _, self.rx, self.tx = channels.shape
        by_station = np.moveaxis(channels, 3, 1).reshape(self.count, self.cells, -1, self.tx)
        self.h, self.h_herm = by_station, np.ascontiguousarray(herm(by_station))
        self.everyone = np.arange(self.cells * self.users)

    def own_links(self) -> np.ndarray:
        cell = np.arange(self.cells)
        return self.h.reshape(self.count, self.cells, self.cells, self.users, self.rx, self.tx)[
            :, cell, cell
        ]

    @functools.cached_property
    def gains(self) -> tuple[np.ndarray, np.ndarray]:
        """Each user's from all stations, and from its own."""
        links = np.vecdot(self.h, self.h).real.reshape(
            self.count, self.cells, self.cells, self.users, -1
        )
        return links.sum((1, 4)), np.einsum("pccur->pcu", links)

    def flatten(self, beamformers: np.ndarray) -> np.ndarray:
        return np.moveaxis(beamformers, 2, 3).reshape(self.count, self.cells, self.tx, -1)

    def receive(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Per user: H V of all other streams, A = F^-1 H V, and W = I + Gamma."""
        n = self.everyone.size
        received = (self.h @ v).reshape(self.count, self.cells, n, self.rx, -1)
        received = np.moveaxis(received, 1, 3).reshape(self.count, n, self.rx, n, -1)
        signal = np.moveaxis(received[:, self.everyone, :, self.everyone], 0, 1)
        received[:, self.everyone, :, self.everyone] = 0
        others = received.reshape(self.count, n, self.rx, -1)
        a = np.linalg.solve(others @ herm(others) + np.eye(self.rx, dtype=np.float32), signal)
        return others, a, herm(signal) @ a + np.eye(signal.shape[-1], dtype=np.float32)

    def sum_rate(self, v: np.ndarray) -> np.ndarray:
        return np.linalg.slogdet(self.receive(v)[2])[1].sum(-1) / np.log(2)

    def direction(self, others: np.ndarray, a: np.ndarray, w: np.ndarray) -> np.ndarray:
        n, y = self.everyone.size, a @ np.linalg.inv(w)
        pull = -(y @ (herm(a) @ others)).reshape(self.count, n, self.rx, n, -1)
        pull[:, self.everyone, :, self.everyone] = np.moveaxis(y, 1, 0)
        return self.h_herm @ np.moveaxis(
            pull.reshape(self.count, n * self.rx, self.cells, -1), 2, 1
        )

    def l_matrix(self, a: np.ndarray, w: np.ndarray) -> np.ndarray:
        combiners = np.linalg.solve(np.linalg.cholesky(w), herm(a))
        links = self.h.reshape(self.count, self.cells, -1, self.rx, self.tx)
        factor = (combiners[:, None] @ links).reshape(self.count, self.cells, -1, self.tx)
        return herm(factor) @ factor


def fastfp(batch: Batch, v: np.ndarray, iterations: int = 100) -> np.ndarray:
    for _ in range(iterations):
        others, a, w = batch.receive(v)
        largest = np.linalg.eigvalsh(batch.l_matrix(a, w))[..., -1, None, None]
        v = _scale(v + batch.direction(others, a, w) / largest)
    return batch.sum_rate(v)


def wmmse(batch: Batch, v: np.ndarray, iterations: int = 100) -> np.ndarray:
    own = herm(batch.own_links())
    for _ in range(iterations):
        _, a, w = batch.receive(v)
        values, vectors = np.linalg.eigh(batch.l_matrix(a, w))
        values = np.maximum(values, 1e-7 * values[..., -1:])[..., None]
        target = herm(vectors) @ batch.flatten(own @ a.reshape(*own.shape[:3], batch.rx, -1))
        size = np.linalg.norm(target, axis=-1, keepdims=True)
        eta = np.maximum((size - values).max(-2, keepdims=True), 0)
        for _ in range(8):
            shares = (size / (values + eta)) ** 2
            power = shares.sum(-2, keepdims=True)
            slope = (shares / (values + eta)).sum(-2, keepdims=True)
            eta = np.maximum(eta + power * (np.sqrt(power) - 1) / slope, 0)
        v = _scale(vectors @ (target / (values + eta)))
    return batch.sum_rate(v)


def deepfp(batch: Batch, v: np.ndarray, params: Any) -> np.ndarray:
    dense = [params["mlp"][f"ComplexDense_{depth}"] for depth in range(3)]
    for layer in range(len(dense[0]["bias"])):
        g = batch.direction(*batch.receive(v))
        rows = [herm(x).reshape(batch.count * batch.everyone.size, -1) for x in (v, g)]
        norms = [np.sqrt(np.vecdot(x, x).real[:, None] + 1e-20) for x in rows]
        units = [x / norm for x, norm in zip(rows, norms, strict=True)]
        cell_g = np.linalg.norm(g, axis=(-2, -1)).ravel()
        cell_overlap = (v.conj() * g).real.sum((-2, -1)) / np.linalg.norm(v, axis=(-2, -1))
        cell = np.stack([np.log(cell_g), cell_overlap.ravel() / cell_g], -1).repeat(batch.users, 0)
        scalars = [*map(np.log, norms), np.vecdot(*units).real[:, None], cell]
        x = np.hstack([0.05 * units[0], 0.05 * units[1], *scalars])
        for depth, weights in enumerate(dense):
            x = x @ weights["kernel"][layer] + weights["bias"][layer]
            if depth < 2:
                x = np.maximum(x.view(np.float32), 0).view(np.complex64)
        step = (0.2 * np.exp(np.minimum(x.real, 10)) / norms[1]).reshape(*v.shape[:2], 1, -1)
        v = _scale(v + g * step.repeat(v.shape[-1] // batch.users, -1))
    return batch.sum_rate(v)
