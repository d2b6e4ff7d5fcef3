"""Fast, batched model fitting for ecology and palaeontology, on JAX.

Names load on first use, so importing the package imports neither JAX nor pandas.
"""

import importlib as _importlib
import typing as _typing

__version__ = "0.1.0"

_EXPORTS = {
    "AttackRates": "models.attack_rates",
    "CJS": "models.cjs",
    "CustomModel": "models.custom",
    "DynamicOccupancy": "models.dynamic_occupancy",
    "FunctionalResponse": "models.functional_response",
    "Growth": "models.growth",
    "HandlingTime": "models.handling_time",
    "LengthWeight": "models.length_weight",
    "Occupancy": "models.occupancy",
    "PreyDynamics": "models.prey_dynamics",
    "RegionalTurnover": "models.regional_turnover",
    "RelativeAbundance": "models.relative_abundance",
    "RepairScars": "models.repair_scars",
    "RoyleNichols": "models.royle_nichols",
    "TagLoss": "models.tag_loss",
    "Batch": "results.batch",
    "Fit": "results.fit",
    "Posterior": "results.posterior",
    "compare": "results.compare",
    "fit_many": "results.many",
    "study_many": "results.many",
    "bin_occurrences": "data.occurrences",
    "capture_histories": "data.captures",
    "enable_cache": "engine.cache",
    "read_inp": "data.mark",
    "read_pao": "data.presence",
    "read_pbdb": "data.pbdb",
    "read_table": "data.tables",
    "set_limits": "data.limits",
    "to_long": "data.wide",
    "example": "examples",
    "load": "saved",
    "DataError": "errors",
    "DataWarning": "errors",
    "FitWarning": "errors",
}
_SUBMODULES = ("dynamics", "feeding", "scars")
__all__ = sorted([*_EXPORTS, *_SUBMODULES])


def __getattr__(name: str) -> _typing.Any:
    if name in _SUBMODULES:
        return _importlib.import_module(f"jaxeco.{name}")
    if name in _EXPORTS:
        return getattr(_importlib.import_module(f"jaxeco.{_EXPORTS[name]}"), name)
    raise AttributeError(f"module 'jaxeco' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
