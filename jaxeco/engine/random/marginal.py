"""A model's marginal likelihood on one data set, and what it says of the effects."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.engine.problem.blueprint import Blueprint
from jaxeco.engine.random.blocks import find_blocks, integration_for
from jaxeco.engine.random.integrals import MOST_DOUBLINGS, Nodes, integrate, quadrature_nodes, sampled_values
from jaxeco.engine.random.modes import MOST_STARTS, Modes
from jaxeco.engine.random.packing import Effects, Mixed, pack_mixed, positions
from jaxeco.engine.runtime.compiling import default_device, in_float64
from jaxeco.engine.runtime.threads import one_lapack_thread

# Quadrature is fine enough when doubling its nodes changes the log-likelihood by less than this.
_SETTLED = 1e-5
# Draws for the check on Laplace's method, which then has an error of about 0.1 where that method is good.
_CHECK_DRAWS = 128
# A mode that is this many times as wide as the prior is no measure of the integral.
_TOO_FLAT = 10.0


class Point(NamedTuple):
    """The marginal likelihood at z: minus infinity unless it and its gradient are finite. `values` is by block."""

    z: np.ndarray
    loglik: float
    gradient: np.ndarray
    values: np.ndarray
    modes: Modes


class Marginal:
    """`method` is "laplace" or "quadrature", whose nodes only ever grow in number, as `refined` finds need."""

    def __init__(self, blueprint: Blueprint, device: Any = None) -> None:
        assert blueprint.random is not None
        self.random, self.blocks = blueprint.random, find_blocks(blueprint.random, len(blueprint.weights))
        self.method, self.doublings = integration_for(self.random, self.blocks), 0
        self.packed = pack_mixed(blueprint, self.blocks)
        self.zero = Effects(np.zeros((self.blocks.local_size, self.blocks.number)), np.zeros(self.blocks.dense_size))
        self._device = device or default_device()
        self._mixed, self._zero = self._placed((self.packed, self.zero))

    @in_float64
    def _placed(self, tree: Any) -> Any:
        return jax.device_put(tree, self._device)

    @property
    def most_starts(self) -> int:
        """How many starts there are for the modes. Only those of blocks differ."""
        return MOST_STARTS if self.blocks.local_size else 1

    def nodes(self, doublings: int) -> Nodes | None:
        return quadrature_nodes(self.blocks.local_size, doublings) if self.method == "quadrature" else None

    @in_float64
    def at(self, z: np.ndarray, near: Point | None = None, starts: int = 1, finer: int = 0) -> Point:
        """The search for the modes begins at those of `near`."""
        start = self._zero if near is None or not np.isfinite(near.loglik) else near.modes.effects
        with one_lapack_thread() if self.blocks.dense_size else nullcontext():
            found = integrate(self._mixed, z, start, np.int32(starts), self.nodes(self.doublings + finer))
            values, gradient = np.asarray(found.values), np.asarray(found.gradient)
        with np.errstate(all="ignore"):
            loglik = float(np.where(self.packed.copies > 0, values, 0) @ self.packed.copies)
        return Point(z, loglik if np.isfinite(loglik + gradient.sum()) else -np.inf, gradient, values, found.modes)

    def refined(self, point: Point) -> Point:
        """The same point on the highest modes, or with as many nodes as it needs."""
        if self.method == "laplace":
            return self.at(point.z, point, self.most_starts)
        if self.doublings and np.isfinite(point.loglik):
            point = self.at(point.z, point)  # it may have been worked out on fewer nodes
        while self.doublings < MOST_DOUBLINGS[self.blocks.local_size] and np.isfinite(point.loglik):
            finer = self.at(point.z, point, finer=1)
            if abs(finer.loglik - point.loglik) < _SETTLED:
                break
            self.doublings, point = self.doublings + 1, finer
        return point

    def is_splitting(self, point: Point) -> bool:
        """Whether a mode is about to split in two. Laplace's value rises without end there, and means nothing."""
        roots = (point.modes.factors.local_root, point.modes.factors.dense_root)
        return self.method == "laplace" and max(np.abs(np.asarray(root)).max(initial=0) for root in roots) > _TOO_FLAT

    def afresh(self, z: np.ndarray) -> Point:
        """A point that depends on no earlier one."""
        return self.at(z, None, self.most_starts) if self.method == "laplace" else self.refined(self.at(z))

    def scaled(self, z: np.ndarray, standard: Effects) -> np.ndarray:
        """As one vector on the scale of the predictors, over any leading axes."""
        flat = np.zeros((*np.shape(standard.dense)[:-1], self.random.size + 1))
        for at, values in zip(positions(self.random, self.blocks), standard, strict=True):
            flat[..., at] = values
        return self.random.scaled(z, flat[..., :-1])

    def effects(self, point: Point) -> np.ndarray:
        """All the effects at their modes."""
        return self.scaled(point.z, point.modes.effects)

    def weighted_points(self, point: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Standardised points about the blocks' modes, each block's signs for them, and log weights (points, blocks).

        A block's weights add up to its integral over Laplace's value for it, with any dense effects held.
        """
        rng, nodes = np.random.default_rng(0), self.nodes(self.doublings)
        if nodes is None:
            points = _standard_draws(rng, self.blocks.local_size)
            log_weights = (points**2).sum(axis=1) / 2 - np.log(len(points))
        else:
            points, log_weights = nodes.points[: nodes.used], nodes.log_weights[: nodes.used]
        signs = rng.choice([-1.0, 1.0], self.zero.local.shape)
        gains = self._gains(point, Effects(points, np.zeros((len(points), self.blocks.dense_size))), signs)
        return points, signs, gains + log_weights[:, None]

    def error(self, point: Point) -> float:
        """How far the true log-likelihood is above this one, by importance sampling or by halving the nodes."""
        local, dense, error = self.blocks.local_size, self.blocks.dense_size, 0.0
        if self.method == "quadrature":
            is_finest = self.doublings == MOST_DOUBLINGS[local]
            return point.loglik - self.at(point.z, point, finer=-1).loglik if is_finest else 0.0
        # The blocks are checked with the dense effects held, and then those, with the blocks following them.
        if local:
            error += np.logaddexp.reduce(self.weighted_points(point)[2], axis=0) @ self.packed.copies
        if dense:
            draws = _standard_draws(np.random.default_rng(0), dense)
            gains = self._gains(point, Effects(np.zeros((len(draws), local)), draws), self.zero.local).sum(axis=1)
            error += np.logaddexp.reduce(gains + (draws**2).sum(axis=1) / 2) - np.log(len(draws))
        return float(error)

    @in_float64
    def _gains(self, point: Point, points: Effects, signs: np.ndarray) -> np.ndarray:
        values = np.asarray(sampled_values(self._mixed, point.z, point.modes, points, signs))
        return np.where(np.isnan(values), -np.inf, values) - np.asarray(point.modes.value)


def at_modes(blueprint: Blueprint, params: np.ndarray) -> tuple[Blueprint, np.ndarray]:
    """An ordinary model that has the most likely effects, if there are any, as offsets; and its coefficients."""
    if blueprint.random is None:
        return blueprint, params
    marginal = Marginal(blueprint)
    given = blueprint.given(marginal.effects(marginal.afresh(blueprint.from_user @ params)))
    return given, params[: given.count]


def _standard_draws(rng: np.random.Generator, size: int) -> np.ndarray:
    """In opposite pairs, and each coordinate spread evenly over the normal's quantiles."""
    from scipy.special import ndtri

    quantiles = ndtri(0.5 + (np.arange(_CHECK_DRAWS // 2) + 0.5) / _CHECK_DRAWS)
    half = rng.permuted(np.tile(quantiles[:, None], size), axis=0) * rng.choice([-1, 1], (len(quantiles), size))
    return np.vstack([half, -half])


def log_likelihood(marginal: Marginal, z: Array) -> Array:
    """The marginal likelihood as a pure JAX function, on the finest nodes."""
    nodes = marginal.nodes(MOST_DOUBLINGS.get(marginal.blocks.local_size, 0))
    starts = marginal.most_starts if nodes is None else 1
    # JAX remembers the precision in which it first met an array, and the caller's may not be the engine's.
    packed, zero, nodes = jax.tree.map(np.array, (marginal.packed, marginal.zero, nodes))

    def both(mixed: Mixed, z: Array) -> tuple[Array, Array]:
        found = integrate(mixed, z, jax.tree.map(jnp.asarray, zero), jnp.int32(starts), nodes)
        return found.values @ mixed.copies, found.gradient

    @jax.custom_jvp
    def value(z: Array) -> Array:
        return both(packed, z)[0]

    @value.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        loglik, gradient = both(packed, primals[0])
        return loglik, gradient @ tangents[0]

    return value(z)
