"""A two-state chain that is seen only when present, by the gaps between its detections.

A detection settles the state, so a history's chance is a product over its gaps, and any number of histories
reduce to counts of gaps. A gap's origin is 0 for the start, or t + 1 after a detection at t. Its end is t for a
detection at t, or the number of times for none. Tables of gaps are (ends, regions, origins).
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Rates(NamedTuple):
    """`start` (regions,), `entry` and `survival` (times - 1, regions), and `detection` (times, regions)."""

    start: Any
    entry: Any
    survival: Any
    detection: Any


def gaps_of(seen: Any) -> tuple[Any, Any]:
    """From detections (..., times): whether a gap has each end, and its origin, both (..., times + 1)."""
    xp = np if isinstance(seen, np.ndarray) else jnp
    edge, after = xp.ones_like(seen[..., :1]), seen * xp.arange(1, seen.shape[-1] + 1, dtype="int32")
    latest = np.maximum.accumulate(after, axis=-1) if xp is np else lax.cummax(after, after.ndim - 1)
    return xp.concatenate([seen, edge], axis=-1), xp.concatenate([0 * edge, latest], axis=-1)


def count(seen: np.ndarray) -> np.ndarray:
    """The table of gaps in the histories (taxa, regions, times)."""
    (ends, origins), shape = gaps_of(seen), (seen.shape[2] + 1, seen.shape[1], seen.shape[2] + 1)
    _, region, end = np.nonzero(ends)
    return np.bincount(np.ravel_multi_index((end, region, origins[ends]), shape), minlength=np.prod(shape)).reshape(
        shape
    )


def _forward(rates: Rates) -> tuple[Array, Array, Array]:
    """The forward algorithm from every origin at once: scaled chances, their scales, and the filtered presence."""
    times, regions = rates.detection.shape
    origin = np.eye(times + 1, dtype=rates.detection.dtype)
    floor = jnp.finfo(origin.dtype).tiny ** 0.45

    @partial(jax.checkpoint, prevent_cse=False)
    def step(state: Array, now: tuple) -> tuple[Array, Array]:
        moves, fresh = now
        moved = (moves[0] * state[0] + moves[1] * state[1]) * (1 / scale_of(state))
        return moved + moves[2] * fresh, state

    def scale_of(state: Array) -> Array:
        """All origins decay alike, so the first one's total rescales them. Any scale gives the same result."""
        return lax.stop_gradient(jnp.maximum(state[..., 0, :, :1] + state[..., 1, :, :1], floor))

    # The loop holds as little as it can, since on a processor each operation in it has a fixed cost.
    p, last = rates.detection[..., None], jnp.zeros((1, regions), origin.dtype)
    entry, survival, start = (
        jnp.stack([1 - a, a], axis=-2)[..., None]
        for a in (jnp.concatenate([rates.entry, last]), jnp.concatenate([rates.survival, last]), rates.start)
    )
    moves = jnp.stack([entry, survival * (1 - p[:, None]), survival], axis=1)
    end, states = lax.scan(step, start * origin[0], (moves, origin[1:]))
    missed = states[:, 1] * (1 - p) + origin[1:, None]
    chances = jnp.concatenate([states[:, 1] * p, end.sum(axis=0)[None]])
    return chances, scale_of(states)[..., 0], missed / jnp.maximum(states[:, 0] + missed, floor)


def log_chances(rates: Rates) -> Array:
    """The table of each end's log chance, given the origin. Impossible gaps have the log of the least float."""
    scaled, scales, _ = _forward(rates)
    so_far = jnp.concatenate([jnp.zeros_like(scales[:1]), jnp.cumsum(jnp.log(scales), axis=0)])
    tiny = jnp.finfo(scaled.dtype).tiny
    return jnp.where(
        scaled > tiny, jnp.log(jnp.where(scaled > tiny, scaled, 1)) + so_far[..., None] - so_far.T, np.log(tiny)
    )


def filtered(rates: Rates) -> Array:
    """The chance of presence (times, regions, origins), given no detection since the origin."""
    return _forward(rates)[2]


def draw_totals(rng: np.random.Generator, counts: np.ndarray, presence: np.ndarray, entry: Any, survival: Any) -> Any:
    """How many histories were present, had just entered and had just left: (3, draws, times, regions).

    The states are sampled backwards given the data, as binomial counts for all the histories with one origin.
    `presence` is `filtered`. It and the rates have a first axis of draws.
    """
    draws, times, regions, _ = presence.shape
    totals = np.zeros((3, draws, times, regions))
    present = rng.binomial(counts[times], presence[:, -1])
    absent, totals[0, :, -1] = counts[times] - present, present.sum(axis=-1)
    for t in range(times - 2, -1, -1):
        was, gamma, phi = presence[:, t, :, : t + 2], entry[:, t, :, None], survival[:, t, :, None]
        present, absent = present[..., : t + 2] + counts[t + 1, :, : t + 2], absent[..., : t + 2]
        stayed = rng.binomial(present, was * phi / (was * phi + (1 - was) * gamma + 1e-300))
        left = rng.binomial(absent, was * (1 - phi) / (was * (1 - phi) + (1 - was) * (1 - gamma) + 1e-300))
        totals[1:, :, t + 1] = (present - stayed).sum(axis=-1), left.sum(axis=-1)
        present, absent = stayed + left, present + absent - stayed - left
        totals[0, :, t] = present.sum(axis=-1)
    return totals
