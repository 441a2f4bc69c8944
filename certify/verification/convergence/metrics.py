"""Quadratic norms ‖L x‖ in which a loop seems to contract. Nothing here is rigorous.

In discrete time a velocity is the change over one step, and a Jacobian is that of the change.
"""

from collections.abc import Iterator

import numpy as np

from solvers.graph import Array

_MOST_STATES = 12  # for solving the Lyapunov equation as one system in n² unknowns, which spares importing scipy
_FASTEST = 5.0  # for each step: a loop that stops dead has no finite rate
_STEPS = 120


def best_rate(linear: Array, discrete: bool) -> float:
    """The rate of the slowest mode, which no norm can improve on."""
    poles = np.linalg.eigvals(linear)
    return min(-float(np.log(np.abs(poles + 1).max())), _FASTEST) if discrete else -float(poles.real.max())


def contraction_rates(metric: Array, jacobians: Array, discrete: bool) -> Array:
    slopes = np.nan_to_num(metric @ jacobians @ np.linalg.inv(metric), nan=1e30, posinf=1e30, neginf=1e30)
    if discrete:
        return np.minimum(-np.log(np.linalg.norm(slopes + np.eye(len(metric)), 2, axis=(-2, -1))), _FASTEST)
    return np.asarray(-np.linalg.eigvalsh(slopes + slopes.mT)[..., -1] / 2)


def decay(metric: Array, offsets: Array, velocities: Array, discrete: bool) -> Array:
    """At each sample, half the share by which the squared norm falls in a unit of time, or in a step."""
    place, change = offsets @ metric.T, velocities @ metric.T
    rates = -((place + change * (discrete / 2)) * change).sum(axis=1) / np.square(place).sum(axis=1)
    return np.nan_to_num(rates, nan=-np.inf)


def from_linearisation(linear: Array, shape: Array, discrete: bool) -> Iterator[Array]:
    """Solutions of Lyapunov's equation, from one that is close to the given norm to those in which decay is fastest."""
    identity, rate = np.eye(len(linear)), best_rate(linear, discrete)
    turned = (shape @ linear @ np.linalg.inv(shape)).T
    for share in (0.0, 0.7, 0.95):
        matrix = (turned + identity) * np.exp(share * rate) if discrete else turned + share * rate * identity
        if (factor := root(_lyapunov(matrix, discrete))) is not None:
            yield factor @ shape


def _lyapunov(matrix: Array, discrete: bool) -> Array:
    """P with M P + P Mᵀ = -I, or in discrete time M P Mᵀ - P = -I."""
    identity = np.eye(len(matrix))
    if len(matrix) > _MOST_STATES:
        from scipy import linalg

        solve = linalg.solve_discrete_lyapunov if discrete else linalg.solve_continuous_lyapunov
        return np.asarray(solve(matrix, identity if discrete else -identity))
    if discrete:
        operator = np.kron(matrix, matrix) - np.kron(identity, identity)
    else:
        operator = np.kron(matrix, identity) + np.kron(identity, matrix)
    return np.asarray(np.linalg.solve(operator, -identity.ravel()).reshape(identity.shape))


def fitted(metric: Array, offsets: Array, velocities: Array, discrete: bool) -> Array:
    """Moves the norm until the samples cross its level sets as steeply inward as they can, by a soft worst case."""
    for step in np.geomspace(0.2, 0.002, _STEPS):
        place, change = offsets @ metric.T, velocities @ metric.T
        here, speed = (np.linalg.norm(one, axis=1, keepdims=True) + 1e-300 for one in (place, change))
        cosines = ((place + change * (discrete / 2)) * change).sum(axis=1, keepdims=True) / (here * speed)
        weights = np.exp((cosines - cosines.max()) / (step / 2))
        by_place = change / (here * speed) - cosines * place / here**2
        by_change = (place + change * discrete) / (here * speed) - cosines * change / speed**2
        slope = (weights * by_place).T @ place + (weights * by_change).T @ change
        metric = metric - step * slope @ metric / (np.linalg.norm(slope) + 1e-300)
    return metric


def with_modes_apart(metric: Array, linear: Array, discrete: bool) -> Array:
    """The same norm, along axes that part the fast directions from the slow, with the fastest first."""
    slopes = metric @ linear @ np.linalg.inv(metric)
    return np.asarray(np.linalg.eigh(slopes + slopes.T + discrete * slopes.T @ slopes)[1].T @ metric)


def root(form: Array) -> Array | None:
    """L with LᵀL = form, if the form is safely positive definite."""
    if not np.isfinite(form).all():
        return None
    values, vectors = np.linalg.eigh(form + form.T)
    return np.asarray((vectors * np.sqrt(values / 2)).T) if values[0] > 1e-14 * values[-1] > 0 else None
