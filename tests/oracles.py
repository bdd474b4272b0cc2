"""The filters as the papers write them, sharing no code with parenkf. Ensembles are (members, elements)."""

import numpy as np
from scipy.linalg import sqrtm


def great_circle_km(lon1, lat1, lon2, lat2):
    lon1, lat1, lon2, lat2 = map(np.radians, (lon1, lat1, lon2, lat2))
    haversine = np.sin((lat2 - lat1) / 2) ** 2 + np.cos(lat1) * np.cos(lat2) * np.sin((lon2 - lon1) / 2) ** 2
    return 2 * 6371.0 * np.arcsin(np.sqrt(np.minimum(haversine, 1)))


def gaspari_cohn(distance_over_cutoff):
    z = np.maximum(2 * np.asarray(distance_over_cutoff), 1e-300)
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    return np.where(z <= 1, near, np.where(z < 2, np.maximum(far, 0), 0))


def kalman(x, hx, values, error_covariance):
    """The posterior mean and covariance, from the ensemble's."""
    a = x - x.mean(0)
    y = hx - hx.mean(0)
    gain = a.T @ y @ np.linalg.inv(y.T @ y + (len(x) - 1) * error_covariance)
    return x.mean(0) + gain @ (values - hx.mean(0)), (a.T @ a - gain @ y.T @ a) / (len(x) - 1)


def serial(x, hx, values, sd, on_state=1.0, on_rows=1.0, perturbations=None, recompute=None, groups=1, watch=None):
    """The textbook loop. The tapers are (observations, elements) and (observations, observations)."""
    count = hx.shape[1]
    size = x.shape[1]
    taper = np.hstack([np.broadcast_to(on_state, (count, size)), np.broadcast_to(on_rows, (count, count))])
    both = np.hstack([x, hx])
    group = np.arange(len(x)) * groups // len(x)
    for j in range(count):
        before = both.copy()
        row = before[:, size + j] if recompute is None else before[:, :size] @ recompute[j]
        if watch:
            watch(j, before[:, :size], row)
        for g in range(groups):
            taken = group == g
            used = group != g if groups > 1 else group == g
            y = row[used] - row[used].mean()
            total = row[used].var(ddof=1) + sd[j] ** 2
            gain = taper[j] * (y @ before[used]) / (used.sum() - 1) / total
            if perturbations is None:
                both += np.outer(values[j] - row.mean() - y / (1 + np.sqrt(sd[j] ** 2 / total)), gain)
            else:
                both[taken] += np.outer((values[j] + sd[j] * perturbations[j] - row)[taken], gain)
    return both[:, :size]


def letkf(x, hx, values, sd, taper):
    posterior = x.copy()
    y = hx - hx.mean(0)
    members = len(x)
    weights, inverse = np.unique(np.broadcast_to(taper, (len(values), x.shape[1])), axis=1, return_inverse=True)
    for k, weight in enumerate(weights.T):
        covariance = np.linalg.inv((members - 1) * np.eye(members) + y * weight / sd**2 @ y.T)
        mixing = sqrtm((members - 1) * covariance) + covariance @ (y * weight / sd**2 @ (values - hx.mean(0)))
        here = x[:, inverse == k]
        posterior[:, inverse == k] = here.mean(0) + mixing.real @ (here - here.mean(0))
    return posterior


def local_increments(x, hx, innovations, sd, taper, alpha=1.0):
    """K d for each row of `innovations`, with each inverse error variance multiplied by the taper."""
    y = hx - hx.mean(0)
    taper = np.broadcast_to(taper, (len(sd), x.shape[1]))
    increments = np.zeros((len(innovations), x.shape[1]))
    for i in np.flatnonzero(taper.any(0)):
        near = taper[:, i] > 1e-14
        total = alpha * y[:, near].T @ y[:, near] + (len(x) - 1) * np.diag(sd[near] ** 2 / taper[near, i])
        increments[:, i] = innovations[:, near] @ np.linalg.solve(total, alpha * y[:, near].T @ x[:, i])
    return increments


def adaptive_mode(factor, applied, sd, coupling, miss, inflated_variance, error_variance, members):
    """One element's new inflation (El Gharamti 2018): an inverse gamma times the linearized likelihood."""
    roots = np.roots([1, -(7 + (factor / sd) ** 2), 16, -12])
    rate = factor * roots.real.max()
    variance = inflated_variance / (1 + coupling * (applied**0.5 - 1)) ** 2

    def log_likelihood(value):
        total = ((1 + coupling * (np.sqrt(value) - 1)) ** 2 - 1 / members) * variance + error_variance
        return -(np.log(total) + miss**2 / total) / 2

    slope = log_likelihood(factor + 1e-30j).imag / 1e-30
    if abs(slope) < 1e-13:
        return factor
    modes = np.roots([1 - factor / rate, 1 / slope - 2 * factor, factor**2 - factor / slope]).real
    return modes[np.abs(modes - factor).argmin()]
