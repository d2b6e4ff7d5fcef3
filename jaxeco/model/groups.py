"""One model for each group of a table."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxeco.columns import convert
from jaxeco.columns.excerpt import Excerpt
from jaxeco.columns.source import Source
from jaxeco.columns.summaries import summary_rows
from jaxeco.columns.trust import trusting
from jaxeco.core.responses import refuse_groups_of_responses
from jaxeco.core.siblings import Siblings, can_have_siblings
from jaxeco.engine.batch.runner import Options
from jaxeco.errors import DataError, DataWarning, TooLittleDataError, warn
from jaxeco.importing import uncollected
from jaxeco.inference.groups import Grouped, Unfittable, fit_groups
from jaxeco.io.opening import open_source


def fit_by(cls: Any, data: Any, by: str | Sequence[str], arguments: dict[str, Any]) -> Grouped:
    """`cls` is the model's class."""
    options: Any = {name: arguments.pop(name) for name in Options.__annotations__ if name in arguments}
    names, models = models_by(cls, data, by, arguments)
    return fit_groups(models, names, options)


def models_by(cls: Any, data: Any, by: str | Sequence[str], arguments: Mapping[str, Any]) -> tuple[list[str], dict]:
    """The grouping columns, and each group's bound model, or an `Unfittable` that says why it has none."""
    names: list[Any] = list(by) if isinstance(by, list | tuple) else [by]
    if not names or not all(isinstance(name, str) for name in names):
        raise DataError(f"by must be a column's name or a list of them, not {by!r}.")
    declaration = cls.declare(arguments)
    source, arguments = declaration.open(data, arguments, names), dict(declaration.with_sites_open(arguments))
    with trusting(declaration.trusted(arguments)):
        is_summary = summary_rows(source)
    source = source.take(~is_summary) if is_summary.any() else source
    names = [source.column(name, "to group by") for name in names]
    # A table of covariates or of prey that has the grouping columns is split along with the data.
    tables = {
        name: (table, _groups(table, names))
        for name, option in cls.options.items()
        if option.kind == "table" and arguments.get(name) is not None
        if all(map((table := open_source(arguments[name], text=names)).find, names))
    }
    models: dict[Any, Any] = {}
    # A class with a constructor of its own, and so with no declared signature, may do anything with its rows.
    siblings, may_share = None, not tables and cls.__signature__ is not None
    with warnings.catch_warnings(record=True) as caught, uncollected():
        warnings.simplefilter("always", DataWarning)
        for key, rows in _groups(source, names).items():
            own: dict[str, Any] = {name: table.take(groups.get(key, [])) for name, (table, groups) in tables.items()}
            excerpt, warned = Excerpt.of(source, rows), len(caught)
            try:
                if siblings is not None and siblings.includes(excerpt):
                    models[key] = siblings.bind(excerpt)
                    continue
                models[key] = bound = cls(excerpt, **(arguments | own)).internal
            except TooLittleDataError as error:
                models[key] = Unfittable(cls.__name__, str(error))
            else:
                refuse_groups_of_responses(bound.recipe, bound.specification, names)
                siblings = Siblings(bound) if may_share and len(caught) == warned and can_have_siblings(bound) else None
    if all(isinstance(model, Unfittable) for model in models.values()):
        raise DataError(next((model.reason for model in models.values()), f"{source.name} has no rows."))
    if caught:
        more = f" There are {len(caught) - 1:,} more such warnings: see batch[key].dropped." if caught[1:] else ""
        warn(f"{caught[0].message}{more}", caught[0].category)
    return names, models


def _groups(source: Source, names: list[str]) -> dict[Any, np.ndarray]:
    """The positions of each group's rows, in the order of the labels."""
    labels = [convert.labels(source, source.column(name)) for name in names]
    for name, column in zip(names, labels, strict=True):
        source.refuse(column.codes < 0, source.column(name), "Every row needs its group. Fill it in.")
    order = np.lexsort([column.codes for column in reversed(labels)])
    codes = np.array([column.codes[order] for column in labels])
    firsts = np.flatnonzero(np.append(len(order) > 0, (codes[:, 1:] != codes[:, :-1]).any(axis=0)))
    keys = [column.categories[own].tolist() for column, own in zip(labels, codes[:, firsts], strict=True)]
    return dict(zip(zip(*keys, strict=True) if len(keys) > 1 else keys[0], np.split(order, firsts[1:]), strict=False))
