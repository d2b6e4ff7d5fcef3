"""What a fit of `CJS` says of survival in the wild, free of tag loss and handling."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxeco.data.layout import Cells
from jaxeco.engine.blueprint import Arrays
from jaxeco.models import upstream
from jaxeco.models.curves import grid, measure
from jaxeco.models.derived import Derived
from jaxeco.numerics.survival import log_size_factor_over, safe_log, size_factor


def survival(values: Arrays, data: Arrays) -> Array:
    chance = values["phi"] * size_factor(values["c"], data["size"]) if "c" in values else values["phi"]
    return jnp.exp(data["elapsed"] * safe_log(chance))


def survival_to_age(values: Arrays, data: Arrays) -> Array:
    first, last, curve = data["from_age"], data["age"], (upstream.value(data, name) for name in ("L_inf", "k"))
    return jnp.exp((last - first) * safe_log(values["phi"]) + log_size_factor_over(first, last, values["c"], *curve))


def _spans(size: str | None, cases: Cells) -> dict[str, np.ndarray]:
    sizes = {} if size is None else {"size": measure(cases, size)}
    return sizes | {"elapsed": measure(cases, "elapsed", 1)}


def _ages(inputs: upstream.Upstream, cases: Cells) -> dict[str, np.ndarray]:
    ages = {"age": measure(cases, "age"), "from_age": measure(cases, "from_age", 0)}
    cases.refuse(ages["age"] < ages["from_age"], ["age"], "That is below from_age. Correct one of them.")
    return ages | inputs.columns(["L_inf", "k"], cases)


def curves(size: str | None, inputs: upstream.Upstream) -> list[Derived]:
    needs, reads = (("phi",), ()) if size is None else (("phi", "c"), (size,))
    spans = partial(_spans, size)
    found = [
        Derived(
            "survival", survival, needs, "logit", (), "step", lambda _: pd.DataFrame({"elapsed": [1]}), reads, spans
        )
    ]
    if "k" in inputs:
        ages, reads = lambda _: grid("age", 3 / inputs.typical("k")), ("age", *inputs.variables("k"))
        found.append(
            Derived("survival_to_age", survival_to_age, needs, "logit", (), "step", ages, reads, partial(_ages, inputs))
        )
    return found
