"""The paper's Algorithm 1, literally, with a dense dictionary. It shares no code with the package."""

import numpy as np
from scipy.special import log_ndtr
from scipy.stats import norm

from tests.helpers import literal_atom


def dictionary(radar, grid):
    return np.array([literal_atom(radar, a, w) for a in grid.angle.numpy() for w in grid.doppler.numpy()]).T


def mlikes(capture, grid, start, scale, outer, inner, nesterov):
    """The image, (sigma_0, sigma_1) and the objective at each outer iteration, for samples divided by `scale`."""
    a = dictionary(capture.radar, grid)
    precise = np.repeat(capture.high_precision.numpy(), capture.radar.pulses)
    samples = capture.samples.numpy().ravel()
    y0, y1 = samples[precise] / scale, samples[~precise]
    h = capture.thresholds.expand_as(capture.samples).numpy().ravel()[~precise] / scale
    a0, a1 = a[precise], a[~precise]

    def margins(alpha, eta):
        gap = np.sqrt(2) * eta * (a1 @ alpha - h)
        return y1.real * gap.real, y1.imag * gap.imag

    def slope(x):
        return -np.exp(norm.logpdf(x) - log_ndtr(x))

    def centre(alpha, eta):
        real, imag = margins(alpha, eta)
        return y1.real * (real - slope(real)) + 1j * y1.imag * (imag - slope(imag))

    def covariance(p, sigma, eta):
        return (a * p) @ a.conj().T + np.diag(np.where(precise, sigma**2, eta**-2))

    def fit(alpha, p, sigma, eta):
        one_bit = -sum(log_ndtr(x).sum() for x in margins(alpha, eta))
        return one_bit + np.sum(abs(a0 @ alpha - y0) ** 2) / sigma**2 + np.sum(abs(alpha) ** 2 / p)

    def stacked(one_bit_rows):
        y = np.zeros(len(a), complex)
        y[precise], y[~precise] = y0, one_bit_rows
        return y

    alpha, sigma, eta = np.zeros(a.shape[1], complex), start.noise, 1 / start.noise
    energy = np.sum(abs(a) ** 2, 0)
    p = (abs(a.conj().T @ stacked(h + centre(alpha, 1) / np.sqrt(2))) ** 2 / energy) ** start.contrast
    p *= start.power * len(a) / (p @ energy)
    objective = []
    for iteration in range(outer + 1):
        objective.append(fit(alpha, p, sigma, eta) + np.linalg.slogdet(covariance(p, sigma, eta))[1])
        if iteration == outer:
            break
        inverse = np.linalg.inv(covariance(p, sigma, eta))
        w = np.sum(a.conj() * (inverse @ a), 0).real
        w0, w1 = inverse.diagonal().real[precise].sum(), inverse.diagonal().real[~precise].sum()
        level = fit(alpha, p, sigma, eta) + w @ p + w0 * sigma**2 + w1 / eta**2
        g = ahead = centre(alpha, eta)
        t = 1.0
        for _ in range(inner):
            alpha = p * (
                a.conj().T @ np.linalg.solve(covariance(p, sigma, eta), stacked(h + ahead / (np.sqrt(2) * eta)))
            )
            p = abs(alpha) / np.sqrt(w)
            if precise.any():
                sigma = max(np.sqrt(np.linalg.norm(a0 @ alpha - y0)) / w0**0.25, np.sqrt(20 * len(a) * 2.0**-52))
            if not precise.all():
                r = a1 @ alpha - h
                roots = np.roots([2 * np.vdot(r, r).real, -np.sqrt(2) * np.vdot(r, ahead).real, 0, 0, -2 * w1])
                eta = roots[(abs(roots.imag) < 1e-9) & (roots.real > 0)].real.item()
            previous, level = level, fit(alpha, p, sigma, eta) + w @ p + w0 * sigma**2 + w1 / eta**2
            t = 1.0 if level > previous or not nesterov else t
            following, latest = (1 + np.sqrt(1 + 4 * t**2)) / 2, centre(alpha, eta)
            ahead, g, t = latest + (t - 1) / following * (latest - g), latest, following
    return alpha.reshape(grid.shape), (sigma, 1 / eta), np.array(objective)


def relative(method, a, y, p, variance, outer):
    """Weighted SPICE with one inner iteration, for precise (sample, snapshot) `y`. Gives alpha, and the last powers."""
    for _ in range(outer):
        inverse = np.linalg.inv((a * p) @ a.conj().T + variance * np.eye(len(a)))
        likes, noise_likes = np.sum(a.conj() * (inverse @ a), 0).real, inverse.diagonal().real
        w, w0 = {
            "mlikes": (likes, noise_likes.sum()),
            "spice": (np.sum(abs(a) ** 2, 0), len(a)),
            "slim": (1 / p, len(a) / variance),
            "iaa": (p * likes**2, np.sum(variance * noise_likes**2)),
        }[method]
        alpha = p[:, None] * (a.conj().T @ inverse @ y)
        p = np.sqrt(np.mean(abs(alpha) ** 2, 1) / w)
        variance = np.sqrt(np.sum(abs(y - a @ alpha) ** 2) / y.shape[1] / w0)
    return alpha, p
