"""Quick imports leave Python's collector as the program had it."""

import gc
import weakref

import pytest

from jaxeco.importing import importing, uncollected


@pytest.fixture(autouse=True)
def usual_thresholds():
    before = gc.get_threshold()
    gc.set_threshold(700, 10, 10)
    yield
    gc.set_threshold(*before)


class Node:
    pass


def garbage():
    node = Node()
    node.itself = node
    return weakref.ref(node)


def many_objects():
    return [[] for _ in range(20 * gc.get_threshold()[0])]


@pytest.mark.parametrize("pause", [importing, uncollected])
@pytest.mark.parametrize("was_on", [True, False])
def test_the_collector_is_restored_even_after_an_error(pause, was_on):
    (gc.enable if was_on else gc.disable)()
    try:
        with pytest.raises(ImportError), pause(), pause():
            raise ImportError
        assert (gc.isenabled(), gc.get_threshold()[:2]) == (was_on, (700, 10))
    finally:
        gc.enable()


def test_objects_from_before_a_large_import_can_still_be_collected():
    frozen, node = gc.get_freeze_count(), Node()
    node.itself, left = node, weakref.ref(node)
    with importing():
        kept = many_objects()
    del node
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
