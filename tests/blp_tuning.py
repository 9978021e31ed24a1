"""Tuning for joint-distribution tests of BLP's default sampler, which must ignore the data."""

import dataclasses

import jax
import numpy as np

from jaxchoice.kernels.emulator import Emulator
from jaxchoice.kernels.metric import Metric


def tuned(sampler, state, root, variances, step_size):
    """Odd sweeps leap, on a surrogate that is near the prior, with bumps of its own."""
    target, rng = sampler.target, np.random.default_rng(0)
    positions = np.asarray(jax.vmap(target.position)(root, variances))
    shared, coupling, own = sampler.metric
    scale = positions.std(0)[target.shared :].reshape(*own.shape[:2], 1)
    centre = np.where(np.arange(positions.shape[1]) < target.tastes, 0.5, positions.mean(0))
    inputs = len(sampler.surrogate.remainder.projection)
    surrogate = sampler.surrogate._replace(
        centre=centre,
        whitening=Metric(shared, coupling, own / scale),
        remainder=Emulator(*(rng.normal(0, 0.3, (size, 2)) for size in (inputs, 3, 3))),
    )
    sampler = dataclasses.replace(
        sampler,
        metric=Metric(0.3 * shared + 0.03, coupling + 0.02, 0.25 * own + 0.03),
        surrogate=surrogate,
        trajectory_period=np.array(2),
    )
    return sampler, state._replace(step_size=np.full(2, step_size), history=state.history[:, :1])


def at_any_turn(key, gradient):
    """Fields of a state that is due a leap or a trajectory, and may have lost its gradient."""
    sweeps, lost = jax.random.randint(jax.random.fold_in(key, 99), (2,), 0, 2)
    return {"sweeps": sweeps, "gradient": jax.numpy.where(lost, np.nan, gradient)}


def assert_moves(stats, by_leaps=True):
    """A sampler that never moved would keep the joint law too."""
    assert min(stats[name].mean() for name in stats if name.startswith("accept_")) > 0.2
    if by_leaps and "leap" in stats:
        assert stats["accept_hmc"][stats["leap"] > 0].mean() > 0.1
