"""A function of one data set, mapped over many: in blocks on each device, and sharded over the devices."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from typing import Any

import jax
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxeco.engine.runtime.compiling import compiled


@cache
def mapped(function: Callable, devices: tuple, block: int, **settings: Any) -> Any:
    """`function(item, *shared, **settings)` compiled for a first axis of items, `block` at a time on each device.

    Several blocks to a call share one scratch buffer; a fresh one costs as much in page faults as a block does.
    """

    together = block if block > 1 else None

    def local(items: Any, *shared: Any) -> Any:
        # Unless told, recent GPUs multiply float32 with only ten bits of mantissa, which fails the first pass.
        with nullcontext() if jax.config.jax_enable_x64 else jax.default_matmul_precision("highest"):  # type: ignore[attr-defined]
            return lax.map(lambda item: function(item, *shared, **settings), items, batch_size=together)

    def run(items: Any, *shared: Any) -> Any:
        if len(devices) == 1:
            return local(items, *shared)
        split, mesh = PartitionSpec("data"), Mesh(devices, ("data",))
        specs = (split, *[PartitionSpec()] * len(shared))
        return jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)(items, *shared)

    run.__name__ = function.__name__
    return compiled(short_sums=True)(run)


def everywhere(tree: Any, devices: tuple) -> Any:
    """A copy on each device."""
    whole = devices[0] if len(devices) == 1 else NamedSharding(Mesh(devices, ("data",)), PartitionSpec())
    return jax.device_put(tree, whole)
