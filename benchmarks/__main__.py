"""Run benchmarks, each in a fresh process, and print ratios. The exit status is 1 if any answers disagree."""

import argparse
import importlib
import json
import os
import platform
import shutil
import subprocess
import sys
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from benchmarks.harness import CORES, OUT, in_new_process

BENCHMARKS = {
    **dict.fromkeys(["species", "formulas", "many_species", "script"], "everyday"),
    "earlier": "earlier",
    **dict.fromkeys(["willow_tit", "crossbill", "dipper", "indcov1", "scars", "rogers", "float32"], "refits"),
    **dict.fromkeys(["large_fit", "large_cjs", "scaling", "reading"], "scale"),
    **dict.fromkeys(["wanganui", "brachiopods", "willow_tit_nuts", "taxa"], "posteriors"),
    **dict.fromkeys(["subsets", "averaged_map", "selection_coverage"], "selection"),
    **dict.fromkeys(["mallard", "scrub_jay"], "counts"),
    "geese": "recapture",
    **dict.fromkeys(["community", "community_nuts", "many_levels", "random_coverage"], "random_terms"),
    "webs": "webs",
    "cameras": "cameras",
}


def run_one(name: str, profile: bool) -> dict[str, Any]:
    def run() -> list[dict[str, Any]]:
        return [asdict(r) for r in getattr(importlib.import_module(f"benchmarks.{BENCHMARKS[name]}"), name)()]

    if not profile:
        return {"results": run()}
    from benchmarks.phases import profiled

    with profiled(OUT / "traces" / name) as phases:
        return {"results": run(), "phases": phases}


def machine() -> dict[str, Any]:
    import jax

    info = Path("/proc/cpuinfo")
    names = [line.split(":")[1].strip() for line in info.open() if "model name" in line] if info.exists() else []
    peers = "for (p in c('unmarked', 'TMB', 'bbmle', 'rjags')) try(cat(p, format(packageVersion(p)), ''), TRUE)"
    in_r = ["Rscript", "-e", f"{peers}; cat(R.version.string)"]
    return {
        "processor": names[0] if names else platform.processor(),
        "cores": CORES,
        "device": jax.devices()[0].device_kind,
        "python": platform.python_version(),
        **{name: version(name) for name in ("jaxeco", "jax", "optax", "numpyro", "numpy", "pandas")},
        "R": subprocess.run(in_r, capture_output=True, text=True).stdout if shutil.which("Rscript") else "missing",
    }


def is_met(result: dict[str, Any]) -> bool:
    return result["target"] is None or (result["ratio"] <= result["target"]) == result["at_most"]


def show(result: dict[str, Any]) -> None:
    line = f"{result['work']}, against {result['against']}"
    if result["ratio"] is not None:
        line += f": {result['ratio']:,.2f} times"
        if result["target"] is not None:
            line += f" (aim: at {'most' if result['at_most'] else 'least'} {result['target']:g}"
            line += ")" if is_met(result) else ", MISSED)"
    print(line + {None: "", True: "; answers agree", False: "; ANSWERS DISAGREE"}[result["agrees"]])
    show_figures(result["figures"])


def show_figures(figures: dict[str, Any]) -> None:
    texts = [
        f"{k}: {v if isinstance(v, str) else format(v, ',.0f' if abs(v) > 99 else '.3g')}" for k, v in figures.items()
    ]
    if texts:
        print("    " + "; ".join(texts), flush=True)


def plot(results: list[dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    from jaxeco.reporting.plots.style import COLOURS

    rows = [r for r in reversed(results) if r["ratio"] and not r["at_most"]]
    figure = Figure(figsize=(8, 1.2 + 0.35 * len(rows)), layout="constrained")
    ax, labels = figure.subplots(), [f"{r['work']} / {r['against']}" for r in rows]
    ax.plot([r["ratio"] for r in rows], labels, "o", color=COLOURS[0], label="measured")
    ax.plot([r["target"] or float("nan") for r in rows], labels, "|", color=COLOURS[1], markersize=14, label="aim")
    ax.axvline(1, color="grey", linewidth=0.8)
    ax.set(xscale="log", xlabel="times as fast")
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    figure.savefig(path, dpi=120)


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}; all by default")
    parser.add_argument("--profile", action="store_true", help="split the time by phase, and write a JAX trace")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that all runs; not for figures")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {', '.join(unknown)}")
    os.environ["JAXECO_QUICK"] = "1" * options.quick
    from benchmarks.__main__ import run_one  # under the name by which another process can import it

    runs = {}
    for name in options.names or BENCHMARKS:
        runs[name] = in_new_process(run_one, name, options.profile)
        for result in runs[name]["results"]:
            show(result)
        if options.profile:
            show_figures({f"{phase} s": seconds for phase, seconds in runs[name]["phases"].items()})
    results, report = [r for run in runs.values() for r in run["results"]], {"machine": machine(), "benchmarks": runs}
    OUT.mkdir(exist_ok=True)
    (OUT / "results.json").write_text(json.dumps(report | {"quick": options.quick}, indent=1))
    plot(results, OUT / "results.png")
    show_figures(report["machine"])
    print("Wrote results.json and results.png to benchmarks/out.")
    return int(any(result["agrees"] is False for result in results))


if __name__ == "__main__":
    sys.exit(main())
