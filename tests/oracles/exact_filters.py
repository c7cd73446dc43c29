"""Independent answers, in NumPy and SciPy."""

import numpy as np
import scipy.linalg
import scipy.stats


def transition(A, B, gap):
    """Of dX = AX dt + B dV, by Van Loan's exponential."""
    d = len(A)
    whole = scipy.linalg.expm(gap * np.block([[-A, B @ B.T], [np.zeros((d, d)), A.T]]))
    return whole[d:, d:].T, whole[d:, d:].T @ whole[:d, d:]


def kalman(A, B, C, sd, mean, cov, ts, ys, jump=None):
    """Filtered and smoothed moments, and the log-likelihood. `jump(row)` is (matrix, shift)."""
    kept, total, d = [], 0.0, len(A)
    for row, y in enumerate(ys):
        F, Q = transition(A, B, ts[row] - ts[max(row - 1, 0)])
        J, shift = jump(row - 1) if jump and row else (np.eye(d), 0.0)
        mean, cov = F @ (J @ mean + shift), F @ J @ cov @ J.T @ F.T + Q
        before = mean, cov, F @ J
        if (seen := ~np.isnan(y)).any():
            H = C[seen]
            S = H @ cov @ H.T + sd**2 * np.eye(len(H))
            total += scipy.stats.multivariate_normal.logpdf(y[seen], H @ mean, S)
            gain = cov @ H.T @ np.linalg.inv(S)
            mean, cov = mean + gain @ (y[seen] - H @ mean), cov - gain @ S @ gain.T
        kept.append((mean, cov, before))
    smoothed = [(mean, cov)]
    for (own, spread, _), (_, _, (ahead, wide, F)) in zip(kept[-2::-1], kept[:0:-1], strict=True):
        gain = spread @ F.T @ np.linalg.pinv(wide, hermitian=True)
        mean, cov = own + gain @ (mean - ahead), spread + gain @ (cov - wide) @ gain.T
        smoothed.insert(0, (mean, cov))
    moments = [np.array([row[k] for row in rows]) for rows in (kept, smoothed) for k in (0, 1)]
    return moments[:2], moments[2:], total


def on_points(rate, sd, ts, ys, log_density, jump=None, reach=7.0, points=701):
    """dX = −rate·X dt + sd dV from its stationary law, with `log_density(y, x)` and `jump(x)`.

    Returns the nodes, the predicted, filtered and smoothed masses, and the log-likelihood.
    """
    spread = sd / np.sqrt(2 * rate)
    x = np.linspace(-reach, reach, points) * spread
    masses = scipy.stats.norm.pdf(x, 0, spread) * (x[1] - x[0])
    moves, predicted, filtered, total = [], [], [], 0.0
    for row, y in enumerate(ys):
        if row:
            keep = np.exp(-rate * (ts[row] - ts[row - 1]))
            start = x if jump is None else jump(x)
            move = scipy.stats.norm.pdf(x[:, None], keep * start, spread * np.sqrt(1 - keep**2))
            moves.append(move * (x[1] - x[0]))
            masses = moves[-1] @ masses
        predicted.append(masses)
        masses = masses * (1.0 if np.isnan(y) else np.exp(log_density(y, x)))
        total += np.log(masses.sum())
        filtered.append(masses := masses / masses.sum())
    smoothed = [masses]
    for move, own, ahead in zip(moves[::-1], filtered[-2::-1], predicted[:0:-1], strict=True):
        smoothed.insert(0, own * (move.T @ (smoothed[0] / np.maximum(ahead, 1e-300))))
    return x, np.array(predicted), np.array(filtered), np.array(smoothed), total


def moments(x, masses):
    mean = masses @ x
    return mean, np.sqrt(masses @ x**2 - mean**2)
