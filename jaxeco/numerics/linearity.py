"""How far a multispecies type II functional response is from a linear one (Novak 2008, eq. 5.3 and 5.4)."""

import jax
import jax.numpy as jnp


def linearity(odds: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The indices `mu` and `sigma`, each (..., prey), from the odds (..., prey) of feeding on each prey.

    The odds are `attack_rate * handling_time * density`, or a prey's count over the count not feeding.
    `mu` is the response's slope over the attack rate, and `sigma` is the same with the other prey absent:
    1 is linear and 0 is saturated. A prey with odds 0 changes no other prey's indices, so it can pad.
    """
    total = 1 + jnp.sum(odds, axis=-1, keepdims=True)
    return (total - odds) / total**2, 1 / (1 + odds) ** 2
