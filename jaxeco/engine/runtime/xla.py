"""What suits each version of XLA, which compiles JAX's programs for a processor.

XLA refuses an option that it does not know, and any release may drop one. So a version that has not been tried gets
none, and gives the same results more slowly.
"""

from typing import Any

import jax

_VERSION = jax.__version_info__
_FIRST_TRIED, _LAST_TRIED = (0, 10, 0), (0, 12, 2)
# Up to JAX 0.10, XLA had a second, older code generator.
HAS_OLD_GENERATOR = _VERSION < (0, 11)


def is_tried() -> bool:
    return _FIRST_TRIED <= _VERSION[:3] <= _LAST_TRIED


def options(brief: bool, short_sums: bool) -> dict[str, Any] | None:
    """For a program that is `brief` to run, or whose sums are over short axes."""
    chosen: dict[str, Any] = {}
    if brief and HAS_OLD_GENERATOR:
        # It takes half the time, and its code is a little slower.
        chosen["xla_cpu_use_fusion_emitters"] = False
    if short_sums:
        # The library routines for sums are made for long axes. Over short ones, plain loops are several times as fast.
        chosen["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_DOT"
        # A processor that lacks vectors of this many bits uses its widest.
        chosen["xla_cpu_prefer_vector_width"] = 512
    return chosen if chosen and is_tried() else None
