"""Kernels that fly in straight lines and reflect off the likelihood constraint.

Each flight rule is reversible and preserves volume and speed, so a Metropolis test on the prior
at the end of a trajectory leaves the constrained prior invariant. A uniform prior always passes it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nssbench.samplers.kernels.kernel import Cloud, Constrained, Kernel
from nssbench.samplers.model import Model, Points

INSIDE_SHARE = (0.25, 0.5)
STEP_SIZE_FACTOR = 1.25


class Flight(NamedTuple):
    """Where one step of a rule leads. `stride` is the velocity times the step size."""

    points: Points
    stride: Array
    went_straight: Array
    abandoned: Array
    likelihood_evals: Array


class Boundary(NamedTuple):
    model: Model
    threshold: Array

    def probe(self, positions: Array) -> tuple[Points, Array]:
        points, _ = self.model.evaluate(positions)
        return points, points.log_likelihood > self.threshold

    def reflect(self, positions: Array, stride: Array) -> Array:
        """Mirrors in the plane normal to the gradient, or reverses where that has no direction."""
        gradient = jax.vmap(jax.grad(self.model.log_likelihood))(positions)
        normal = gradient / jnp.linalg.norm(gradient, axis=1, keepdims=True)
        mirrored = stride - 2 * jnp.sum(stride * normal, axis=1, keepdims=True) * normal
        return jnp.where(jnp.isfinite(mirrored).all(axis=1, keepdims=True), mirrored, -stride)


def galilean(boundary: Boundary, points: Points, stride: Array) -> Flight:
    """Skilling 2012: reflect at the point outside, and turn back if that does not return inside."""
    flight = reflective_slice(boundary, points, stride)
    return flight._replace(
        points=points.where(flight.abandoned, flight.points),
        stride=jnp.where(flight.abandoned[:, None], -stride, flight.stride),
        abandoned=jnp.zeros_like(flight.abandoned),
    )


def reflective_slice(boundary: Boundary, points: Points, stride: Array) -> Flight:
    """Neal 2003: reflect at the point outside, and reject the trajectory if that does not return inside."""
    ahead, clear = boundary.probe(points.position + stride)
    mirrored = boundary.reflect(ahead.position, stride)
    bounced, returned = boundary.probe(ahead.position + mirrored)
    stride = jnp.where(clear[:, None], stride, mirrored)
    return Flight(ahead.where(clear, bounced), stride, clear, ~clear & ~returned, 2 - clear)


def galilean_2019(boundary: Boundary, points: Points, stride: Array) -> Flight:
    """Skilling 2019: reflect at the point inside, after looking all four ways."""
    ahead, north = boundary.probe(points.position + stride)
    mirrored = boundary.reflect(points.position, stride)
    around = points.position + jnp.stack([mirrored, -mirrored, -stride])
    _, (east, west, south) = jax.vmap(boundary.probe)(around)
    turned = jnp.where(
        (south & (east != west))[:, None], jnp.where(east[:, None], mirrored, -mirrored), -stride
    )
    stride = jnp.where(north[:, None], stride, turned)
    return Flight(ahead.where(north, points), stride, north, jnp.zeros_like(north), 4 - 3 * north)


Rule = Callable[[Boundary, Points, Array], Flight]


def reflective_kernel(model: Model, rule: Rule, num_trajectories: int, trajectory_length: int) -> Kernel:
    """Isotropic velocities. Between outer steps the step size moves towards `INSIDE_SHARE`."""

    def initial_step_size(key: Array, cloud: Cloud) -> Array:
        return jnp.linalg.norm(cloud.factor) / model.dimension

    def move(key: Array, points: Points, density: Constrained, cloud: Cloud, step_size: Array) -> Any:
        boundary = Boundary(model, density.threshold)
        size = len(points.position)

        def fly(carry: tuple[Points, Array, Array], _: None) -> Any:
            points, stride, flying = carry
            flight = rule(boundary, points, stride)
            events = jnp.stack([flying, flying & flight.went_straight, flying * flight.likelihood_evals])
            return (flight.points, flight.stride, flying & ~flight.abandoned), events.sum(axis=1)

        def trajectory(start: Points, keys: Array) -> tuple[Points, Array]:
            stride = step_size * jax.random.normal(keys[0], start.position.shape, model.dtype)
            carry = (start, stride, jnp.ones(size, bool))
            (end, _, completed), events = jax.lax.scan(fly, carry, length=trajectory_length)
            log_uniform = jnp.log(jax.random.uniform(keys[1], (size,), model.dtype))
            return end.where(completed & (log_uniform < end.log_prior - start.log_prior), start), events.sum(
                0
            )

        points, events = jax.lax.scan(trajectory, points, jax.random.split(key, (num_trajectories, 2)))
        proposed, straight, evals = events.sum(axis=0)
        share = straight / (size * num_trajectories * trajectory_length)
        step_size = jnp.where(share < INSIDE_SHARE[0], step_size / STEP_SIZE_FACTOR, step_size)
        step_size = jnp.where(share > INSIDE_SHARE[1], step_size * STEP_SIZE_FACTOR, step_size)
        return points, step_size, {"likelihood_evals": evals, "gradient_evals": proposed - straight}

    return Kernel(move, initial_step_size)
