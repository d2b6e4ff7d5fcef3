"""A two-state chain that is seen only when present, by the gaps between its detections.

A detection settles the state, so a history's chance is a product over its gaps, and any number of histories
reduce to counts of gaps. A gap's origin is 0 for the start, or t + 1 after a detection at t. Its end is t for a
detection at t, or the number of times for none. Tables of gaps are (ends, regions, origins).
"""

from typing import Any, NamedTuple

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

    def step(state: tuple[Array, Array], now: tuple) -> tuple:
        (absent, present), (entry, survival, detection, fresh) = state, now
        missed = present * (1 - detection)
        # All origins decay alike, so the first one's total rescales them. Any scale gives the same result.
        scale = lax.stop_gradient(jnp.maximum(absent[:, :1] + missed[:, :1], floor))
        absent, missed = absent * (1 / scale), missed * (1 / scale) + fresh
        state = (absent * (1 - entry) + missed * (1 - survival), absent * entry + missed * survival)
        return state, (present * detection, scale, missed / jnp.maximum(absent + missed, floor))

    last = jnp.zeros((1, regions), origin.dtype)
    series = [jnp.concatenate([rates.entry, last]), jnp.concatenate([rates.survival, last]), rates.detection]
    first = ((1 - rates.start[:, None]) * origin[0], rates.start[:, None] * origin[0])
    (absent, present), (found, scales, filtered) = lax.scan(step, first, (*(a[..., None] for a in series), origin[1:]))
    return jnp.concatenate([found, (absent + present)[None]]), scales[..., 0], filtered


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
