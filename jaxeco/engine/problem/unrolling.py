"""A function of one unit's small arrays, written out entry by entry.

An array is held here as a NumPy array of objects, each of them a known number or a `Term`. Reductions and products
become chains of terms, changes of shape vanish, and the many terms that are known to be 0 drop out.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array, lax

from jaxeco.numerics import plain

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr  # slow to import

# With more terms than this, a function is slow to compile.
_MOST_TERMS = 1500
# Terms are worked out by recursion, so no chain of them may be longer than this.
_LONGEST_CHAIN = 200
# The operations on single entries that a processor can do for several units at once.
_ENTRYWISE = frozenset(
    {"abs", "add", "add_any", "clamp", "div", "integer_pow", "max", "min", "mul", "neg", "sign", "square", "sub"}
    | {"exp", "log", "logistic", "rsqrt", "sqrt", "convert_element_type", "stop_gradient"}
    | {"and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "select_n"}
)
# An exponential is faster in a loop of its own.
_OWN_WAYS = {
    "log": plain.log,
    "exp": lambda x: lax.optimization_barrier(plain.exp(x)),
    "logistic": lambda x: lax.optimization_barrier(plain.logistic(x)),
}
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "bitwise_and", "or": "bitwise_or"}
# The calls of other functions, and where each keeps its function.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


class UnsuitedError(Exception):
    """The function has an operation that cannot be written out, or too many."""


@dataclass(frozen=True, eq=False)
class Term:
    """An operation on terms and numbers of these `types`, or without one an entry of an argument."""

    operation: Callable[..., Array] | None = None
    operands: tuple = ()
    types: tuple = ()
    depth: int = 0


def unknown(shape: tuple[int, ...]) -> np.ndarray:
    """The entries of an argument."""
    _require_few(shape)
    return np.array([Term() for _ in np.ndindex(shape)], object).reshape(shape)


def written_out(program: "ClosedJaxpr", arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The entries of a traced function's results."""
    return _Writer().run(program, arguments)


def _require_few(shape: tuple[int, ...]) -> None:
    if not 0 < np.prod(shape) <= _MOST_TERMS:
        raise UnsuitedError


def _known(value: Any) -> np.ndarray:
    _require_few(np.shape(value))
    return np.asarray(value).astype(object)


class _Writer:
    """Makes each distinct term once."""

    def __init__(self) -> None:
        self._terms: dict[tuple, Term] = {}

    def run(self, program: "ClosedJaxpr", arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        names = [*program.jaxpr.constvars, *program.jaxpr.invars]
        arrays = dict(zip(names, [*map(_known, program.consts), *arguments], strict=True))

        def read(name: Any) -> np.ndarray:
            return _known(name.val) if hasattr(name, "val") else arrays[name]

        for step in program.jaxpr.eqns:
            name, operands = step.primitive.name, list(map(read, step.invars))
            if name in _CALLS:
                results = self.run(step.params[_CALLS[name]], operands)
            elif name == "split":
                results = np.split(operands[0], np.cumsum(step.params["sizes"])[:-1], step.params["axis"])
            else:
                results = [np.asarray(self._result(step, operands), object)]
            arrays.update(zip(step.outvars, results, strict=True))
        return list(map(read, program.jaxpr.outvars))

    def _result(self, step: Any, operands: list[np.ndarray]) -> Any:
        if len(step.outvars) != 1:
            raise UnsuitedError
        name, params, like = step.primitive.name, step.params, step.outvars[0].aval
        types = tuple(each.aval.dtype for each in step.invars)
        _require_few(like.shape)
        if name in _ENTRYWISE:
            operation = _OWN_WAYS.get(name) or partial(step.primitive.bind, **params)
            return self._entrywise(name, operation, types, params)(*operands)
        if name.startswith("reduce_") and (pairwise := _REDUCTIONS.get(name.removeprefix("reduce_"))):
            return self._reduced(pairwise, operands[0], params["axes"], like.dtype)
        if name == "dot_general" and set(types) == {like.dtype}:
            left, right = map(_paired, operands, *params["dimension_numbers"])
            products = self._entrywise("mul", lax.mul, types, {})(left[:, :, None], right[:, None])
            return self._reduced("add", products, [3], like.dtype).reshape(like.shape)
        return _moved(name, params, operands, like.shape)

    def _reduced(self, name: str, array: np.ndarray, axes: Sequence[int], kind: Any) -> np.ndarray:
        rows = np.moveaxis(array, axes, range(len(axes)))
        pairwise = self._entrywise(name, getattr(lax, name), (kind, kind), {})
        return np.asarray(reduce(pairwise, rows.reshape(-1, *rows.shape[len(axes) :])), object)

    def _entrywise(self, name: str, operation: Callable, types: tuple, params: dict) -> Callable[..., Any]:
        def term(*operands: Any) -> Any:
            if (simpler := _simplified(name, operands, params)) is not None:
                return simpler
            new = Term(operation, operands, types, 1 + max(getattr(each, "depth", 0) for each in operands))
            if len(self._terms) > _MOST_TERMS or new.depth > _LONGEST_CHAIN:
                raise UnsuitedError
            return self._terms.setdefault((name, *params.items(), types, *operands), new)

        return np.frompyfunc(term, len(types), 1)


def _simplified(name: str, operands: tuple, params: dict) -> Any:
    """What an operation gives, if that is plain without doing it."""
    first, last = operands[0], operands[-1]
    if name in ("add", "add_any") and 0 in operands:
        return last if first == 0 else first
    if name == "mul" and (0 in operands or 1 in operands):
        return 0 if 0 in operands else last if first == 1 else first
    if (name in ("div", "neg") and first == 0) or (name == "sub" and last == 0) or name == "stop_gradient":
        return first
    if name == "convert_element_type" and first in (0, 1):
        return params["new_dtype"].type(first).item()
    if name == "select_n" and not isinstance(first, Term):
        return operands[1 + int(first)]
    return last if name == "select_n" and len(set(operands[1:])) == 1 else None


def _paired(array: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
    """One side of a product, with the three axes (batch, own, summed)."""
    own = [axis for axis in range(array.ndim) if axis not in (*batch, *summed)]
    sizes = [int(np.prod([array.shape[axis] for axis in axes])) for axes in (batch, own, summed)]
    return array.transpose([*batch, *own, *summed]).reshape(sizes)


def _moved(name: str, params: dict, operands: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """The result of an operation that only arranges entries."""
    if name == "iota":
        return _known(np.indices(shape)[params["dimension"]])
    if name == "broadcast_in_dim":
        new = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
        return np.broadcast_to(np.expand_dims(operands[0], new), shape)
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return operands[0].reshape(shape)
    if name == "transpose":
        return operands[0].transpose(params["permutation"])
    if name == "concatenate":
        return np.concatenate(operands, params["dimension"])
    if name == "stack":
        return np.stack(operands, params["axis"])
    if name == "slice":
        strides = params["strides"] or [1] * len(shape)
        return operands[0][tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]
    if name == "pad" and all(low >= 0 and high >= 0 and not gap for low, high, gap in params["padding_config"]):
        padded, lows = np.full(shape, operands[1], object), [edges[0] for edges in params["padding_config"]]
        padded[tuple(slice(low, low + size) for low, size in zip(lows, operands[0].shape, strict=True))] = operands[0]
        return padded
    raise UnsuitedError
