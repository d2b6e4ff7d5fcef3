"""A whole program as one of the processor's kernels.

On a small data set, launching each operation takes as long as doing it. XLA joins the operations of a loop into one
kernel only if the loop is tiny, and marks it to say so. This puts the same mark on a program.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

# Such a kernel cannot call the library routines for sums and products,
OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}
# or LAPACK, and it cannot sort or scatter. These operations are known to work in one.
_ALLOWED = frozenset(
    {"abs", "add", "add_any", "clamp", "div", "floor", "integer_pow", "max", "min", "mul", "neg", "sign", "square"}
    | {"sub", "exp", "log", "logistic", "rsqrt", "sqrt", "shift_left", "shift_right_arithmetic", "dot_general"}
    | {"and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "select_n"}
    | {"reduce", "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_prod", "reduce_sum"}
    | {"broadcast_in_dim", "concatenate", "iota", "pad", "reshape", "slice", "split", "squeeze", "stack", "transpose"}
    | {"bitcast_convert_type", "convert_element_type", "dynamic_slice", "gather", "optimization_barrier"}
    | {"cond", "custom_jvp_call", "jit", "platform_index", "scan", "stop_gradient", "while"}
)


def as_one_kernel(function: Callable[..., Any], *arrays: Array) -> tuple[Any, Array]:
    """`function(*arrays)`, as one kernel if it can be, and a number that the program must return too.

    XLA ends the process if such a kernel has an argument that it never reads, so that number reads them all.
    """

    @jax.jit
    def whole(*arrays: Array) -> tuple[Any, Any]:
        return function(*arrays), sum(array.ravel()[0].astype(float) for array in arrays if array.size)

    if not all(array.size for array in arrays) or not _operations(whole.trace(*arrays).jaxpr) <= _ALLOWED:
        return whole(*arrays)
    return set_xla_metadata(whole(*arrays), xla_cpu_small_call="true", inlineable="false")


def _operations(program: Any) -> set[str]:
    """Those of a traced function, and of all that it calls."""
    called = [each for step in program.eqns for each in jax.tree.leaves(step.params) if hasattr(each, "eqns")]
    return {step.primitive.name for step in program.eqns}.union(*map(_operations, called))
