"""The eigenvectors of a small symmetric matrix, by Jacobi's rotations in the parallel order of Brent and Luk (1985).

It is for loops that are compiled as one kernel, from which LAPACK cannot be called.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# It stops when no entry is more than this share of the geometric mean of the two on its diagonal,
_OFF_DIAGONAL = 1e-9
# taking those to be at least this share of the largest. Five sweeps nearly always do it. With a looser rule, searches
# of sparse data part more often from those that use LAPACK.
_ROUNDING, _MOST_SWEEPS = 1e-14, 15
# An entry below this share of the largest is left alone, since its square may be 0.
_NOTHING = 1e-100


def eigh(matrix: Array, near: Array) -> tuple[Array, Array]:
    """The eigenvectors, as columns, and the eigenvalues, in no order.

    `near` is any orthogonal matrix. The nearer it is to the eigenvectors, the fewer sweeps it takes.
    """
    count = len(matrix)
    size = count + count % 2
    half = size // 2
    # Row i is paired with row half + i. They move on as the players of a tournament do, and a sweep brings them back.
    moved = np.array([0, half, *range(1, half - 1), *range(half + 1, size), half - 1] if half > 1 else [0, 1])

    def rotated(_: int, now: tuple[Array, Array]) -> tuple[Array, Array]:
        a, vectors = now
        off, gap = jnp.diagonal(a, half), (jnp.diagonal(a)[half:] - jnp.diagonal(a)[:half]) / 2
        tangent = jnp.where(
            jnp.abs(off) < _NOTHING, 0, off / (gap + jnp.where(gap < 0, -1, 1) * jnp.sqrt(gap * gap + off * off))
        )
        cosine = lax.rsqrt(1 + tangent * tangent)[:, None]
        sine = tangent[:, None] * cosine

        def turned(rows: Array) -> Array:
            upper, lower = rows[:half], rows[half:]
            return jnp.concatenate([cosine * upper - sine * lower, sine * upper + cosine * lower])[moved]

        return turned(turned(a).T), turned(vectors)

    def going(now: tuple[Array, Array, int]) -> Array:
        a, _, sweeps = now
        diagonal = _OFF_DIAGONAL * (jnp.abs(jnp.diagonal(a)) + _ROUNDING)
        return ((a * a > diagonal * diagonal[:, None]) & ~np.eye(size, dtype=bool)).any() & (sweeps < _MOST_SWEEPS)

    def swept(now: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        a, vectors = lax.fori_loop(0, size - 1, rotated, now[:2])
        return a, vectors, now[2] + 1

    scale = jnp.abs(matrix).max() + jnp.finfo(matrix.dtype).tiny
    first = (jnp.pad(near.T @ (matrix / scale) @ near, (0, size - count)), jnp.pad(near.T, (0, size - count)), 0)
    a, vectors, _ = lax.while_loop(going, swept, first)
    return vectors.T[:count, :count], jnp.diagonal(a)[:count] * scale
