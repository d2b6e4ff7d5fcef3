"""Link functions. Each takes NumPy arrays without compiling anything, and JAX arrays under any transform."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


def _module(x: Any) -> Any:
    return jnp if isinstance(x, jax.Array) else np


def _expit(x: Any) -> Any:
    return jax.lax.logistic(x) if isinstance(x, jax.Array) else np.exp(-np.logaddexp(0, -x))


class Link(NamedTuple):
    """`slope` is the derivative of `inverse`, given the natural value. `far` stands in for infinity."""

    name: str
    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    lower: float
    upper: float
    far: float

    def finite(self, value: Any) -> np.ndarray:
        """The link of a value that may lie on a limit, such as a probability of 1."""
        with np.errstate(divide="ignore"):
            return np.clip(self.forward(np.asarray(value, dtype=float)), -self.far, self.far)


LINKS = {
    link.name: link
    for link in (
        Link("logit", lambda p: _module(p).log(p) - _module(p).log1p(-p), _expit, lambda p: p * (1 - p), 0, 1, 36),
        Link("log", lambda x: _module(x).log(x), lambda x: _module(x).exp(x), lambda x: x, 0, np.inf, 200),
        Link("atanh", lambda r: _module(r).arctanh(r), lambda x: _module(x).tanh(x), lambda r: 1 - r * r, -1, 1, 18),
        Link("identity", lambda x: x, lambda x: x, np.ones_like, -np.inf, np.inf, np.inf),
    )
}
