"""Puts what the user knows, which is given in the prior's own coordinates, into those of the run."""

import itertools

import numpy as np

from nssbench.errors import UsageError
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.device import Device
from nssbench.samplers.plus.explore.prior import Prior
from nssbench.samplers.plus.modes.symmetries import holds
from nssbench.samplers.plus.proposals.domain import Symmetry


def locate_hints(device: Device, prior: Prior, hints: np.ndarray) -> np.ndarray:
    """The position of each hint. That needs no likelihood call but the one that checks it."""
    positions = np.zeros((len(hints), device.dimension))
    samples = device.to_samples(prior.positions) if len(hints) else hints
    for number, hint in enumerate(hints):
        positions[number], miss = _invert(device, prior.positions, samples, hint)
        if not (
            miss < tuning.HINT_SLACK and np.isfinite(device.evaluate(positions[[number]])[0].log_prior[0])
        ):
            raise UsageError(f"hints[{number}] lies outside the prior. Move it inside, or widen the prior.")
    return positions


def _invert(
    device: Device, positions: np.ndarray, samples: np.ndarray, hint: np.ndarray
) -> tuple[np.ndarray, float]:
    """Least squares on the map to samples, from the nearest of these. Returns a position and its miss."""
    from scipy.optimize import least_squares

    spread = np.subtract(*np.quantile(samples, [0.75, 0.25], axis=0))
    units = np.where(spread > 0, spread, 1) + np.abs(hint - np.median(samples, axis=0))

    def misses(rows: np.ndarray) -> np.ndarray:
        return np.arcsinh((device.to_samples(np.atleast_2d(rows).astype(device.dtype)) - hint) / units)

    def slopes(row: np.ndarray) -> np.ndarray:
        steps = step * np.diag(device.scale)
        return (misses(row + steps) - misses(row - steps)).T / (2 * step * device.scale)

    def fitted(row: np.ndarray) -> tuple[np.ndarray, float]:
        fit = least_squares(
            lambda row: misses(row)[0], row, slopes, x_scale=device.scale, gtol=1e-14, xtol=1e-12
        )
        return fit.x, float(np.abs(fit.fun).max())

    step = np.finfo(device.dtype).eps ** 0.4
    row, miss = fitted(
        positions[np.abs(np.arcsinh((samples - hint) / units)).sum(axis=1).argmin()].astype(float)
    )
    if miss < step:
        return row, miss
    # An integer has no slope, so each coordinate is scanned. Of equal misses, the first has the least move.
    shares = np.outer(np.linspace(0, 1, tuning.HINT_POINTS), [1, -1]).ravel()
    for reach, axis in itertools.product(tuning.HINT_REACHES, np.diag(device.scale)):
        line = row + np.outer(reach * shares, axis)
        row = line[np.nanargmin(np.square(misses(line)).sum(axis=1))]
    return fitted(row)


def locate_blocks(rng: np.random.Generator, device: Device, prior: Prior, blocks: np.ndarray) -> np.ndarray:
    """The coordinates of the blocks of columns that `exchangeable` gives, once they are seen to swap."""
    if not blocks.size:
        return blocks
    centre = np.median(prior.positions, axis=0)
    samples = device.to_samples(np.vstack([centre, centre + np.diag(device.scale) / 4]).astype(device.dtype))
    changes = np.abs(samples[1:] - samples[0])
    is_plain = samples.shape[1] == device.dimension
    columns = blocks if is_plain else changes.argmax(axis=0)[blocks]
    tests = rng.choice(prior.allowed.position, 4 * tuning.NUM_LINES).astype(float)
    if not holds(rng, device, Symmetry.of(columns, np.ones((1, blocks.shape[1])), device.periods), tests):
        raise UsageError(
            "Swapping the blocks of exchangeable changes the prior or the likelihood. List all the "
            "parameters of each block in one order, and give them the same priors, or leave exchangeable out."
        )
    return columns
