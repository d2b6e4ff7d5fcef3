"""Size limits, checked before anything is allocated."""

from jaxeco.errors import DataError

_LIMITS = {
    "file_bytes": 1_000_000_000,
    "formula_length": 2_000,
    "design_columns": 500,
    "array_cells": 200_000_000,
    "subsets": 20_000,
}


def set_limits(**limits: int) -> dict[str, int]:
    """Change size limits for this process, and return all of them as they were before.

    Args:
        **limits: New values for any of `file_bytes` (a workbook's unpacked size too), `formula_length`,
            `design_columns`, `array_cells` (numbers in one model's padded arrays) and `subsets` (models in one call of
            `fit_subsets`).

    >>> import jaxeco as je
    >>> before = je.set_limits(design_columns=2000)
    >>> je.set_limits(**before)["design_columns"]
    2000
    """
    for name, value in limits.items():
        if name not in _LIMITS:
            raise DataError(f"There is no limit {name!r}. The limits are {', '.join(_LIMITS)}.")
        if not value > 0:
            raise DataError(f"The limit {name} must be positive, not {value!r}.")
    before = dict(_LIMITS)
    _LIMITS.update(limits)
    return before


def limits_in_force() -> tuple[int, ...]:
    return tuple(_LIMITS.values())


def is_within(name: str, size: float) -> bool:
    return size <= _LIMITS[name]


def check_limit(name: str, size: float, what: str) -> None:
    """Refuse a `size` past the named limit. `what` starts the message: "C(site) makes 9,000 columns"."""
    if not is_within(name, size):
        raise DataError(
            f"{what}, past the limit of {_LIMITS[name]:,}. If that is meant, raise it with "
            f"jaxeco.set_limits({name}=...), or --limit {name}=... on the command line."
        )
