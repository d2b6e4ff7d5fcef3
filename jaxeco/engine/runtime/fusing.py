"""A whole program as one of the processor's kernels.

On a small data set, launching each operation takes as long as doing it. XLA joins the operations of a loop into one
kernel only if the loop is tiny, and marks it to say so. This puts the same mark on a program. The program must be
plain arithmetic and loops: such a kernel cannot call LAPACK, sort or scatter.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

# Nor can it call the library routines for sums and products.
OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}


def as_one_kernel(function: Callable[..., Any], *arrays: Array) -> tuple[Any, Array]:
    """`function(*arrays)`, and a number that means nothing but that the program must return.

    XLA ends the process if such a kernel has an argument that it never reads, so that number reads them all.
    """

    def whole() -> tuple[Any, Any]:
        return function(*arrays), sum(array.ravel()[0].astype(float) for array in arrays)

    if not all(array.size for array in arrays):
        return function(*arrays), jnp.zeros(())
    return set_xla_metadata(jax.jit(whole)(), xla_cpu_small_call="true", inlineable="false")
