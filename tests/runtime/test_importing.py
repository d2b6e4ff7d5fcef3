"""Quick imports leave Python's collector as the program had it."""

import gc
import weakref

import pytest

from jaxeco.importing import importing, uncollected


class Node:
    pass


def garbage():
    node = Node()
    node.itself = node
    return weakref.ref(node)


def many_objects():
    return [[] for _ in range(50_000)]


@pytest.mark.parametrize("pause", [importing, uncollected])
@pytest.mark.parametrize("was_on", [True, False])
def test_the_collector_is_restored_even_after_an_error(pause, was_on):
    (gc.enable if was_on else gc.disable)()
    try:
        with pytest.raises(ImportError), pause():
            assert not gc.isenabled()
            raise ImportError
        assert gc.isenabled() == was_on
    finally:
        gc.enable()


def test_garbage_from_before_a_large_import_is_still_collected():
    frozen, left = gc.get_freeze_count(), garbage()
    with importing():
        kept = many_objects()
    gc.collect()
    assert left() is None and kept and gc.get_freeze_count() <= frozen


def test_a_small_import_leaves_young_garbage_young():
    with uncollected():
        left = garbage()
        with importing():
            pass
        gc.collect(0)
    assert left() is None


def test_what_the_program_froze_stays_frozen():
    with uncollected():
        left = garbage()
        gc.freeze()
    try:
        with importing():
            kept = many_objects()
        gc.collect()
        assert left() is not None and kept
    finally:
        gc.unfreeze()
