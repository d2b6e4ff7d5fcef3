"""Packing many formulas or many species. Each distinct data set, and each parameter's columns, are laid out once."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from jaxeco.columns.memo import value_key
from jaxeco.engine.problem.blueprint import Blueprint
from jaxeco.engine.problem.packing import Part, Predictor, Problem, canonical, pack
from jaxeco.records import changed

_NUMBER = "_row"


def pack_for_stacks(blueprints: Mapping[int, Blueprint]) -> dict[int, Problem]:
    """As `pack(blueprint, "stack")` of each. Shared columns are known by their identity, and data by their values."""
    problems: dict[int, Problem] = {}
    designs: dict[Hashable, Problem] = {}
    data_sets: dict[Hashable, list[dict]] = {}
    known: dict[Hashable, list[Predictor]] = {}
    for i, blueprint in blueprints.items():
        places = (blueprint.kernel, id(blueprint.row_places), len(blueprint.weights))
        design = (places, value_key([blueprint.weights, blueprint.data, blueprint.shared]))
        keys = {name: (places, id(p.columns), p.link, p.fixed, id(p.held)) for name, p in blueprint.parameters.items()}
        new = {name: blueprint.parameters[name] for name, key in keys.items() if key not in known}
        if new or design not in designs:
            designs[design] = pack(replace(blueprint, parameters=new, rows=_numbered(blueprint)), "stack")
            known |= {keys[name]: [part.predictors[name] for part in designs[design].parts] for name in new}
        if (data := (design, value_key(blueprint.rows))) not in data_sets:
            data_sets[data] = [_with_rows(part.data, blueprint.rows) for part in designs[design].parts]
        firsts = {name: own.start for name, _, own in blueprint.free()}
        parts = tuple(
            Part({name: changed(known[key][j], first=firsts.get(name, 0)) for name, key in keys.items()}, own)
            for j, own in enumerate(data_sets[data])
        )
        problems[i] = changed(designs[design], parts=parts, count=blueprint.count)
    return problems


def _numbered(blueprint: Blueprint) -> dict[str, np.ndarray]:
    """The rows' numbers from 1. Packed in place of their values, they show where each goes, with 0 for padding."""
    places = blueprint.row_places
    return {} if places is None or places.unit is None else {_NUMBER: np.arange(1, len(places.unit) + 1)}


def _with_rows(data: dict[str, np.ndarray], rows: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    found = dict(data)
    if (numbers := found.pop(_NUMBER, None)) is not None:
        for name in rows.keys() - {"mask"}:
            values = canonical(rows[name]).transpose(*range(1, rows[name].ndim), 0)
            padding = np.zeros((*values.shape[:-1], 1), values.dtype)
            found[name] = np.concatenate([padding, values], axis=-1)[..., numbers]
    return found
