"""Adaptive quadrature over each series' random effects.

A series' nodes are a standard rule, moved and scaled to its posterior mean and covariance. Those
come from the weights of the last nodes, so no derivative by the effects is needed.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from .effects import Law

# Gauss–Hermite nodes along each axis, by the number of effects. More effects take Sobol points.
_PER_AXIS, _SOBOL_POWER = {1: 9, 2: 7, 3: 5, 4: 4}, 8
# The highest level of a rule that a fit searches on.
FINEST = 2
# Nodes stay while they are this near their posterior, in its standard deviations.
_NEAR = 0.05
# One move changes a variance by at most this factor. It follows at most this Kullback–Leibler
# divergence, so that several nodes always carry the weight.
_SHRINK, _DIVERGENCE = 7.0, 2.0


class Rule(NamedTuple):
    """For a standard Gaussian: `points` (series, nodes, effects), and their weights' logarithms."""

    points: np.ndarray
    log_weights: np.ndarray
    on_a_grid: bool

    @classmethod
    def of(cls, series: int, effects: int, level: int) -> "Rule":
        """Each `level` is finer than the last."""
        if effects in _PER_AXIS:
            count = _PER_AXIS[effects] + level * max(2, 8 // effects)
            nodes, weights = np.polynomial.hermite_e.hermegauss(count)
            index = np.array(list(itertools.product(range(count), repeat=effects)))
            points = np.broadcast_to(nodes[index], (series, *index.shape))
            return cls(points, np.log(weights / weights.sum())[index].sum(1), True)
        from scipy.special import ndtri
        from scipy.stats import qmc

        # Each series has points of its own, so that their errors do not add up. Mirror images and
        # whitening make them exact for a Gaussian posterior.
        draws = [qmc.Sobol(effects, seed=seed) for seed in range(series)]
        half = ndtri(
            np.stack([each.random_base2(_SOBOL_POWER + 2 * level) for each in draws]) + 2.0**-31
        )
        whiten = np.linalg.inv(np.linalg.cholesky(half.mT @ half / half.shape[1]))
        points = np.concatenate([half, -half], 1) @ whiten.mT
        return cls(points, np.full(points.shape[1], -np.log(points.shape[1])), False)


def placed(rule: Rule, places: Law) -> np.ndarray:
    """The nodes, (series, nodes, effects)."""
    return places.mean[:, None] + rule.points @ np.linalg.cholesky(places.cov).mT


def log_ratios(rule: Rule, places: Law, prior: Law) -> np.ndarray:
    """At each node, the logarithm of the prior's density over that of the nodes' own Gaussian."""
    root = np.linalg.cholesky(prior.cov)
    scores = (placed(rule, places) - prior.mean) @ np.linalg.inv(root).T
    volumes = np.linalg.slogdet(places.cov)[1] - np.linalg.slogdet(prior.cov)[1]
    return ((rule.points**2 - scores**2).sum(-1) + volumes[:, None]) / 2


def integrated(rule: Rule, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' log-integral of exp(`logs`), and its nodes' shares. A NaN counts for nothing."""
    terms = np.where(np.isfinite(logs), logs + rule.log_weights, -np.inf)
    with np.errstate(invalid="ignore"):
        top = terms.max(1, keepdims=True)
        shares = np.exp(terms - top)
    total = shares.sum(1, keepdims=True)
    return (top + np.log(total))[:, 0], shares / total


def moments(points: np.ndarray, shares: np.ndarray) -> Law:
    mean = (shares[:, None] @ points)[:, 0]
    offsets = points - mean[:, None]
    return Law(mean, offsets.mT * shares[:, None] @ offsets)


def refined(found: Law, points: np.ndarray, shares: np.ndarray, slopes: np.ndarray) -> Law:
    """Moments less their sampling error, as far as Stein's identity shows it.

    `slopes` are those of the log-posterior at the `points`.
    """
    weighted = slopes * shares[..., None]
    excess = (points - found.mean[:, None]).mT @ weighted @ found.cov + found.cov
    cov = found.cov + (excess + excess.mT) / 2
    return Law(found.mean + (cov @ weighted.sum(1)[..., None])[..., 0], cov)


def aimed(rule: Rule, places: Law, logs: np.ndarray) -> Law:
    """Where the nodes belong, or a step on the way there."""
    shares, far = integrated(rule, logs)[1], np.zeros(len(logs), bool)
    logs = logs.copy()
    for _ in range(60):
        divergence = (shares * (np.log(shares + 1e-300) - rule.log_weights)).sum(1)
        if not (steep := divergence > _DIVERGENCE).any():
            break
        logs[steep], far = logs[steep] / 3, far | steep
        shares[steep] = integrated(rule, logs[steep])[1]
    shift, spread = moments(rule.points, shares)
    # Nodes that have far to go must not draw together on the way.
    spread += far[:, None, None] * shift[:, None] * shift[..., None] / 2
    values, vectors = np.linalg.eigh(spread)
    root = np.linalg.cholesky(places.cov)
    scaled = root @ vectors * np.sqrt(values.clip(1 / _SHRINK, _SHRINK))[:, None]
    return Law(places.mean + (root @ shift[..., None])[..., 0], scaled @ scaled.mT)


def under(prior: Law, earlier: Law, posteriors: Law) -> Law:
    """The posteriors that a new prior would give, if each series' likelihood were Gaussian."""
    root = np.linalg.cholesky(earlier.cov)
    whiten, precision = np.linalg.inv(root), np.linalg.inv(prior.cov)
    values, vectors = np.linalg.eigh(whiten @ posteriors.cov @ whiten.T)
    axes = whiten.T @ vectors
    # A likelihood that curves upwards may outweigh a wider prior, so that part is not carried on.
    cov = np.linalg.inv(precision + axes * (1 / values - 1).clip(0)[:, None] @ axes.mT)
    slopes = (posteriors.mean - earlier.mean) @ whiten.T @ whiten
    slopes -= (posteriors.mean - prior.mean) @ precision
    wider = root @ vectors * (values - 1).clip(0)[:, None] @ (root @ vectors).mT
    shrink = min(1.0, np.linalg.eigvalsh(whiten @ prior.cov @ whiten.T)[0])
    return Law(posteriors.mean + (cov @ slopes[..., None])[..., 0], cov + shrink**2 * wider)


def slack(rule: Rule, shares: np.ndarray) -> Any:
    """How far each series' nodes may be from their aim. Sampled ones must not chase their error."""
    if rule.on_a_grid:
        return _NEAR
    return _NEAR + 3 * np.sqrt(((shares - 1 / shares.shape[1]) ** 2).sum(1)).clip(0, 0.1)


def moved(places: Law, aims: Law, slack: Any, step: float = 1.0) -> tuple[Law, np.ndarray]:
    """The places after those beyond their `slack` take this `step` to their aims, and which did."""
    whiten = np.linalg.inv(np.linalg.cholesky(places.cov))
    shift = whiten @ (aims.mean - places.mean)[..., None]
    stretch = (whiten @ aims.cov @ whiten.mT - np.eye(whiten.shape[-1])) / 2
    far = np.abs(np.concatenate([shift, stretch], -1)).max((1, 2)) > slack
    mean = places.mean + step * far[:, None] * (aims.mean - places.mean)
    return Law(mean, places.cov + step * far[:, None, None] * (aims.cov - places.cov)), far
