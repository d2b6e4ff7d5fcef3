"""What a plot needs to know of a quantity: its covariates, their values in the data, and what was observed."""

from typing import TYPE_CHECKING

import pandas as pd

from jaxeco.models.derived import Derived
from jaxeco.results.protocol import View

if TYPE_CHECKING:
    from jaxeco.models.base import Model


def view(model: "Model", name: str) -> View:
    parameters = {p.name: p for p in model._parameters if p.name in model._blueprint.parameters}
    own = parameters.get(name) or next((d for d in model._derived() if d.name == name), None)
    if name not in parameters and not isinstance(own, Derived):
        return View(name, name, model._quantity(name).keys, [])
    assert own is not None
    needs, extra = (own.needs, (*own.variables, *own.reads)) if isinstance(own, Derived) else ((name,), ())
    cells, factors = (
        model._layout.cells[own.per],
        {v for n in needs if n in model._designs for v in model._designs[n].factors},
    )
    grid = own.grid(model) if isinstance(own, Derived) and own.grid else pd.DataFrame()
    columns = {}
    for variable in dict.fromkeys([*extra, *(v for need in needs for v in model._variables(need))]):
        if variable not in grid:
            factors |= {variable} if isinstance(cells.read(variable), pd.Categorical) else set()
            columns[cells.locate(variable)[2]] = cells.read(variable, "plain" if variable in factors else "numbers")
    cases, factors = pd.DataFrame(columns), {cells.locate(variable)[2] for variable in factors}
    if len(grid.columns):
        cases = grid.merge(cases[:1000], how="cross") if columns else grid
    continuous = [key for key in cases if key not in factors and cases[key].nunique() > 1]
    # With a grid, the first variable makes the curve, and the others are only settings for it.
    continuous = continuous[:1] if len(grid.columns) else continuous
    observed = None if len(grid.columns) else model._observed(name)
    return View(name, name, cases, continuous, observed, not len(grid.columns))
