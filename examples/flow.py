"""Trains a small normalising flow on fab_gmm40, and saves its draws for `nssbench score`.

    python examples/flow.py EXPORTED_TARGET.npz DRAWS.npz

The flow is a RealNVP. It learns from the density alone: each step draws from the flow, weights the draws by
density over q, and raises their weighted log q. It sees no exact draw and no mode before it is trained.
It is kept small, so that it trains in seconds, and it says nothing of what a serious flow can do.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import nssbench

NUM_LAYERS, WIDTH = 8, 32
NUM_STEPS, BATCH_SIZE, LEARNING_RATE = 800, 512, 5e-3
NUM_DRAWS = 20_000
START_SD = 40.0  # the baselines start from the same normal distribution

target = nssbench.load_target("fab_gmm40")


@jax.vmap
def log_density(point):
    return target.prior.log_prob(point) + target.log_likelihood(point)


def initial_layers(key):
    """The last weights are zero, so the flow starts as the identity."""
    keys = jax.random.split(key, 3)
    return {
        "slopes": 4 * jax.random.normal(keys[0], (NUM_LAYERS, WIDTH)),
        "offsets": 2 * jax.random.normal(keys[1], (NUM_LAYERS, WIDTH)),
        "hidden": jax.random.normal(keys[2], (NUM_LAYERS, WIDTH, WIDTH)) / WIDTH**0.5,
        "output": jnp.zeros((NUM_LAYERS, WIDTH, 2)),
    }


def shift_and_log_scale(layer, fixed):
    features = jnp.tanh(fixed[:, None] * layer["slopes"] + layer["offsets"])
    shift, log_scale = (jnp.tanh(features @ layer["hidden"]) @ layer["output"]).T
    return shift, jnp.tanh(log_scale)


def sample(layers, key, count):
    def couple(pair, layer):
        fixed, moved = pair
        shift, log_scale = shift_and_log_scale(layer, fixed)
        return (moved * jnp.exp(log_scale) + shift, fixed), None

    pair, _ = jax.lax.scan(couple, tuple(jax.random.normal(key, (2, count))), layers)
    return START_SD * jnp.stack(pair, axis=1)


@jax.jit
def log_q(layers, points):
    def uncouple(pair, layer):
        moved, fixed = pair
        shift, log_scale = shift_and_log_scale(layer, fixed)
        return (fixed, (moved - shift) * jnp.exp(-log_scale)), log_scale

    noise, log_scales = jax.lax.scan(uncouple, tuple(points.T / START_SD), layers, reverse=True)
    return sum(map(jax.scipy.stats.norm.logpdf, noise)) - log_scales.sum(axis=0) - 2 * jnp.log(START_SD)


@jax.jit
def train(key):
    optimiser = optax.chain(
        optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, NUM_STEPS))
    )

    def loss(layers, points):
        values = log_q(layers, points)
        return -jax.lax.stop_gradient(jax.nn.softmax(log_density(points) - values)) @ values

    def step(state, key):
        layers, moments = state
        updates, moments = optimiser.update(jax.grad(loss)(layers, sample(layers, key, BATCH_SIZE)), moments)
        return (optax.apply_updates(layers, updates), moments), None

    keys = jax.random.split(key, NUM_STEPS + 1)
    layers = initial_layers(keys[0])
    return jax.lax.scan(step, (layers, optimiser.init(layers)), keys[1:])[0][0]


def timed(function, *arguments):
    """The result and its seconds. Compilation is left out, as it is from the baselines' sampling time."""
    compiled = jax.jit(function).lower(*arguments).compile()
    started = time.perf_counter()
    return jax.block_until_ready(compiled(*arguments)), time.perf_counter() - started


def main(exported, destination):
    training_key, sampling_key = jax.random.split(jax.random.key(0))
    layers, training_seconds = timed(train, training_key)
    draws, sampling_seconds = timed(lambda layers, key: sample(layers, key, NUM_DRAWS), layers, sampling_key)
    np.savez(
        destination,
        samples=draws,
        log_q=log_q(layers, draws),
        reference_log_q=log_q(layers, np.load(exported)["reference"]),
        method="Small RealNVP",
        training_seconds=training_seconds,
        sampling_seconds=sampling_seconds,
        # The importance-sampled ln Z takes one more density call a draw.
        likelihood_evals=NUM_STEPS * BATCH_SIZE + NUM_DRAWS,
        gradient_evals=0,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
