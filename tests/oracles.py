"""Textbook filters in plain NumPy, with Jacobians by the complex step."""

import numpy as np
from numpy.linalg import inv

from tests.support import curved_f, curved_h


def jacobian(function, x):
    return np.stack([function(x + 1e-30j * e).imag / 1e-30 for e in np.eye(len(x))], axis=1)


def at(noise, *args):
    return np.asarray(noise(*args) if callable(noise) else noise)


def projected(x, P, D, d, W=None):
    """Özbek's (5), and the covariance of its error by (12)."""
    V = P if W is None else inv(W)
    K = V @ D.T @ inv(D @ V @ D.T)
    projector = np.eye(len(x)) - K @ D
    return x - K @ (D @ x - d), projector @ P @ projector.T


def kalman(
    f, h, Q, R, x, P, ys, us=None, *, one_step=False, fading=1.0, constrain=None, feedback="mean"
):
    """The EKF, or with `one_step` Biçer's (13) to (15), which contain Özbek's (21) to (24)."""
    x, P, rows = np.array(x, float), np.array(P, float), []
    L = np.diag(np.broadcast_to(fading, len(x)))

    def report(x, P, k):
        shown = (x, P) if constrain is None else constrain(x, P, k)
        kept = {"none": (x, P), "mean": (shown[0], P), "mean_and_cov": shown}[feedback]
        return *shown, *kept

    for k, y in enumerate(ys):
        u, seen = None if us is None else us[k], ~np.isnan(y)
        if one_step:
            mean, cov, x, P = report(x, P, k)
        P = L @ P @ L
        C = jacobian(lambda z, u=u, k=k: h(z, u, k), x)[seen]
        e = (y - h(x, u, k))[seen]
        S = C @ P @ C.T + at(R, x, u, k)[np.ix_(seen, seen)]
        K = P @ C.T @ inv(S)
        if not one_step:
            mean, cov, x, P = report(x + K @ e, P - K @ S @ K.T, k)
        A, noise = jacobian(lambda z, u=u, k=k: f(z, u, k), x), L @ at(Q, x, u, k) @ L
        if one_step:
            K = A @ K
            x, P = f(x, u, k) + K @ e, A @ P @ A.T + noise - K @ S @ K.T
        else:
            x, P = f(x, u, k), A @ P @ A.T + noise
        nis = e @ inv(S) @ e
        likelihood = -(nis + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
        rows.append(
            {
                "mean": mean,
                "cov": cov,
                "nis": nis,
                "log_likelihood": likelihood,
                "A": A,
                "next_mean": x,
                "next_cov": P,
            }
        )
        if seen.all():
            rows[-1] |= {"innovation": e, "innovation_cov": S, "gain": K, "C": C}
    found = {
        name: np.array([row[name] for row in rows])
        for name in rows[0]
        if all(name in row for row in rows)
    }
    return found | {"log_likelihood": found["log_likelihood"].sum()}


def rts(found):
    means, covs = found["mean"].copy(), found["cov"].copy()
    for k in reversed(range(len(means) - 1)):
        G = found["cov"][k] @ found["A"][k].T @ inv(found["next_cov"][k])
        means[k] += G @ (means[k + 1] - found["next_mean"][k])
        covs[k] += G @ (covs[k + 1] - found["next_cov"][k]) @ G.T
    return means, covs


def of_curved(model, prior, ys, us, **options):
    f, h = (lambda x, u, t, g=g: g(x, u, t, np) for g in (curved_f, curved_h))
    return kalman(f, h, model.Q, model.R, prior.mean, prior.cov, ys, us, **options)
