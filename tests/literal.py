"""The paper's equations in NumPy, one user at a time and with no rearrangement."""

import numpy as np
from scipy import optimize


def herm(x):
    return x.conj().swapaxes(-2, -1)


def quantities(h, v, noise, weights):
    """Y (9), Gamma (10), Lambda (8), L (12) and the rates (2)."""
    cells, users, _, rx, tx = h.shape
    streams = v.shape[-1]
    noise, weights = (np.broadcast_to(x, (cells, users)) for x in (noise, weights))
    y = np.zeros((cells, users, rx, streams), complex)
    gamma = np.zeros((cells, users, streams, streams), complex)
    lam, big_l = np.zeros(v.shape, complex), np.zeros((cells, tx, tx), complex)
    for c, k in np.ndindex(cells, users):
        f = noise[c, k] * np.eye(rx, dtype=complex)
        for i, j in np.ndindex(cells, users):
            if (i, j) != (c, k):
                f += h[c, k, i] @ v[i, j] @ herm(v[i, j]) @ herm(h[c, k, i])
        signal = h[c, k, c] @ v[c, k]
        y[c, k] = np.linalg.inv(f + signal @ herm(signal)) @ signal
        gamma[c, k] = herm(signal) @ np.linalg.inv(f) @ signal
        w = weights[c, k] * (np.eye(streams) + gamma[c, k])
        lam[c, k] = herm(h[c, k, c]) @ y[c, k] @ w
        for i in range(cells):
            big_l[i] += herm(h[c, k, i]) @ y[c, k] @ w @ herm(y[c, k]) @ h[c, k, i]
    return y, gamma, lam, big_l, np.log2(np.linalg.det(np.eye(streams) + gamma).real)


def scale(v, power):
    """(18)."""
    used = (abs(v) ** 2).sum((1, 2, 3))
    return v * np.sqrt(np.minimum(1, power / used))[:, None, None, None]


def fastfp_step(h, v, power, noise, weights, norm=2):
    """(16) to (19). `norm` is 2 for the largest eigenvalue, or "fro"."""
    _, _, lam, big_l, _ = quantities(h, v, noise, weights)
    bound = np.linalg.norm(big_l, norm, axis=(1, 2))[:, None, None, None]
    return scale(v + (lam - big_l[:, None] @ v) / bound, power)


def fp_step(h, v, power, noise, weights):
    """(11), with (13) by bisection."""
    _, _, lam, big_l, _ = quantities(h, v, noise, weights)
    out = np.linalg.pinv(big_l, rcond=1e-12)[:, None] @ lam
    for c, budget in enumerate(np.broadcast_to(power, len(v))):
        if (abs(out[c]) ** 2).sum() <= budget:
            continue
        low, high = 0, np.sqrt((abs(lam[c]) ** 2).sum() / budget)
        for _ in range(100):
            eta = (low + high) / 2
            out[c] = np.linalg.inv(eta * np.eye(v.shape[2]) + big_l[c]) @ lam[c]
            low, high = (eta, high) if (abs(out[c]) ** 2).sum() > budget else (low, eta)
    return out


def surrogate(h, v, z, curvature, weights):
    """(15) in bits at unit noise, with Gamma and Y optimal at Z."""
    y, gamma, lam, big_l, _ = quantities(h, z, 1.0, weights)
    total = 0
    for c, k in np.ndindex(v.shape[:2]):
        gap = curvature[c] * np.eye(v.shape[2]) - big_l[c]
        w = np.eye(v.shape[3]) + gamma[c, k]
        a, b = v[c, k], z[c, k]
        total += np.trace(
            2 * (herm(a) @ lam[c, k] + herm(a) @ gap @ b).real
            - herm(b) @ gap @ b
            - curvature[c] * herm(a) @ a
            - weights[c, k] * (w @ herm(y[c, k]) @ y[c, k] + gamma[c, k])
        ) + weights[c, k] * np.log(np.linalg.det(w))
    return total.real / np.log(2)


def water_filling(gains, power):
    """The capacity of parallel channels."""
    gains = np.sort(gains)[::-1]
    for used in range(len(gains), 0, -1):
        level = (power + (1 / gains[:used]).sum()) / used
        if level > 1 / gains[used - 1]:
            return np.log2(level * gains[:used]).sum()


def band_rates(h, v, noise, error):
    """The mean over subcarriers `h[f]`, with the error of an estimate counted as noise."""
    noise = noise + (error * (abs(v) ** 2).sum((1, 2, 3))).sum(-1)
    return np.mean([quantities(each, v, noise, 1.0)[-1] for each in h], axis=0)


def band_system(h, v, noise, weights, error):
    """Lambda and L for a subband of estimates."""
    noise = noise + (error * (abs(v) ** 2).sum((1, 2, 3))).sum(-1)
    lam = big_l = 0
    for each in h:
        y, gamma, one_lam, one_l, _ = quantities(each, v, noise, weights)
        spread = np.trace(y @ (np.eye(v.shape[-1]) + gamma) @ herm(y), axis1=-2, axis2=-1).real
        load = ((weights * spread)[..., None] * error).sum((0, 1))
        lam = lam + one_lam / len(h)
        big_l = big_l + (one_l + load[:, None, None] * np.eye(v.shape[2])) / len(h)
    return lam, big_l


def best_within(lam, big_l, power, limits):
    """The maximum of 2 Re <V, Lambda> - <V, L V> for one cell, by a general-purpose solver."""

    def beams(x):
        return x.view(complex).reshape(lam.shape)

    def cost(x):
        return np.vdot(beams(x), big_l @ beams(x) - 2 * lam).real

    def slack(x):
        used = (abs(beams(x)) ** 2).sum((0, 2))
        return np.append(limits - used, power - used.sum())

    rules = {"type": "ineq", "fun": slack}
    options = {"ftol": 1e-14, "maxiter": 1000}
    return beams(
        optimize.minimize(cost, np.zeros(2 * lam.size), constraints=rules, options=options).x
    )
