"""The screen of 708,588 food webs, against the plain NumPy screen that the tests check it by."""

import runpy
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import jaxeco as je
from benchmarks.harness import CORES, HERE, Result, peak_megabytes, timed

OBSERVED = {"shared prey": 1, "intermediate": 1, "omnivore": 0}


def webs() -> list[Result]:
    family, numpy_screen = (
        je.dynamics.WebFamily.intraguild("indirect"),
        runpy.run_path(str(HERE.parent / "tests/plain_webs.py"))["numpy_screen"],
    )
    ours, seconds = timed(lambda: family.screen("shared prey", OBSERVED), 3)
    figures = {"s": seconds, "peak MB": peak_megabytes()}

    def on_every_core() -> np.ndarray:
        with ThreadPoolExecutor(CORES) as pool:
            shares = np.array_split(np.arange(len(family)), CORES)
            return np.concatenate(
                list(pool.map(lambda some: numpy_screen(family, "shared prey", OBSERVED, some), shares))
            )

    theirs, figures["NumPy s"] = timed(on_every_core, 3)
    agrees = ours.index.tolist() == theirs.tolist()
    return [Result("screen of 708,588 webs", "NumPy", figures["NumPy s"] / seconds, 1, agrees=agrees, figures=figures)]
