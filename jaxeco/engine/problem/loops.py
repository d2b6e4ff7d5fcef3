"""Sums over units in a single loop.

XLA gives each reduction and each product a loop of its own, and on one small data set a processor spends longer
between those loops than in them. Written out as plain arithmetic, all of a unit's work fits in one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.engine.problem.packing import CACHED_WORK
from jaxeco.engine.problem.unrolling import Term, UnsuitedError, unknown, written_out
from jaxeco.engine.runtime import xla


class Loop(NamedTuple):
    """The entries of a function's `arguments` and `results`, for one unit. The results are all of one `kind`."""

    arguments: list[np.ndarray]
    results: list[np.ndarray]
    kind: Any

    def only(self, result: int) -> "Loop":
        return self._replace(results=self.results[result : result + 1])

    def sums(self, of_units: Any, *others: Any) -> list[Array]:
        """The results, added up over the units. Only the terms that they need are worked out."""
        arrays = jax.tree.leaves((of_units, others))
        units = max(array.shape[-1] for array in jax.tree.leaves(of_units) if array.ndim)
        places = {
            entry: (array, index if array.shape == entries.shape else index[:-1])
            for array, entries in zip(arrays, self.arguments, strict=True)
            for index, entry in np.ndenumerate(entries)
        }
        values: dict[Term, Any] = {}

        def value(term: Any, kind: Any) -> Any:
            """A vector over the units, or a scalar that they share."""
            if not isinstance(term, Term):
                return np.asarray(term, kind)
            if term in values:
                return values[term]
            if term.operation is None:
                array, index = places[term]
                values[term] = array[index]
            else:
                operands = list(map(value, term.operands, term.types))
                shape = max(each.shape for each in operands)
                values[term] = term.operation(*(x if x.shape == shape else lax.broadcast(x, shape) for x in operands))
            return values[term]

        wanted = {entry: i for i, entry in enumerate(dict.fromkeys(e for each in self.results for e in each.flat))}
        terms = [jnp.broadcast_to(value(entry, self.kind), units) for entry in wanted]
        if not xla.HAS_OLD_GENERATOR and len(terms) * units <= CACHED_WORK:
            terms = _stored(terms)
        sums = _reduced(terms, lax.add, 0)
        return [jnp.stack(sums)[np.vectorize(wanted.get, [int])(each)] for each in self.results]


def _reduced(terms: list[Array], pairwise: Callable[[Array, Array], Array], axis: int) -> list[Array]:
    zeros = [np.zeros((), term.dtype) for term in terms]
    return lax.reduce(terms, zeros, lambda a, b: list(map(pairwise, a, b)), [axis])


def _stored(terms: list[Array]) -> list[Array]:
    """The same vectors, worked out in one loop before any is summed.

    The newer code generator keeps a sum in order, and so would take the units one by one. Only a reduction can have
    several results, so this reduces over two copies.
    """
    return _reduced([jnp.broadcast_to(term[:, None], (len(term), 2)) for term in terms], lambda _, last: last, 1)


def loop_for(function: Callable[..., Any], of_units: Any, *others: Any) -> Loop | None:
    """For `function(of_units, *others)`, which is a sum over the units, or None if it cannot be written out.

    The arrays `of_units` are scalars, or have the units or 1 on their last axis. Only shapes and types matter.
    """
    unit = jax.tree.map(lambda a: jax.ShapeDtypeStruct((*a.shape[:-1], 1) if a.shape else (), a.dtype), of_units)
    try:
        arguments = [unknown(leaf.shape) for leaf in jax.tree.leaves((unit, *others))]
        # A new function is traced anew, and so sees the current values of any variables that a user's model reads.
        program = jax.make_jaxpr(lambda *given: function(*given))(unit, *others)
        return Loop(arguments, written_out(program, arguments), next((each.dtype for each in program.out_avals), None))
    except UnsuitedError:
        return None
