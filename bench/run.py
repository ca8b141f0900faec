"""Print the table of speed and memory ratios, and draw it: python bench/run.py [WORKLOAD ...].

With no names, the workloads are those of docs/performance.md.
"""

import argparse
import os
import platform
import warnings

import categories
import designs
import equations
import grids
import jax
import randomisation
import reading
import start
import trials
import workloads

import geejax

OF_THE_MANUAL = [
    *("grids", "cold", "small", "million", "wide", "permutations", "wild"),
    *("study", "trial", "jackknife", "missed", "ordinal", "propensity"),
    *("scaling", "cells", "memory", "study_memory"),
]


def meets(row):
    return row.ratio >= row.target if row.measure.startswith("vs") else row.ratio <= row.target


def draw(rows, path):
    import matplotlib.pyplot as plt

    rows = [row for row in rows if row.measure.startswith("vs")]
    figure, axes = plt.subplots(figsize=(7.5, 1 + 0.3 * len(rows)), layout="constrained")
    bars = axes.barh(range(len(rows)), [row.ratio - 1 for row in rows], left=1, color="#8db4d6")
    labels = [f"{row.ratio:,.0f}×" if row.ratio >= 10 else f"{row.ratio:.2g}×" for row in rows]
    axes.bar_label(bars, labels, padding=3)
    axes.set_yticks(range(len(rows)), [f"{row.workload} {row.measure}" for row in rows])
    axes.set(xscale="log", xlabel="speed of geejax over the peer's", ylim=(len(rows) - 0.4, -0.6))
    axes.set_xlim(min(1, *(row.ratio / 20 for row in rows)), 6 * max(row.ratio for row in rows))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main():
    every = [*start.ALL, *workloads.ALL, reading.reading]
    every += [*trials.ALL, designs.wedge_study, *categories.ALL, *grids.ALL, *randomisation.ALL]
    every += equations.ALL
    known = {function.__name__: function for function in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help=", ".join(known))
    parser.add_argument("--plot", default="speed.png")
    args = parser.parse_args()
    if unknown := set(args.names) - set(known):
        parser.error(f"unknown workload {min(unknown)}")
    warnings.simplefilter("ignore", geejax.GeeWarning)
    print(
        f"Python {platform.python_version()}, JAX {jax.__version__}, "
        f"{os.cpu_count()} cores, {jax.devices()}\n"
    )
    print("| Workload | Measure | Ratio | geejax and the other |\n|---|---|---|---|")
    rows = []
    for name in args.names or OF_THE_MANUAL:
        for row in known[name]():
            ratio = f"{row.ratio:,.0f}" if row.ratio >= 100 else f"{row.ratio:.3g}"
            print(f"| {row.workload} | {row.measure} | {ratio} | {row.detail} |", flush=True)
            rows.append(row)
    for row in (row for row in rows if row.target and not meets(row)):
        print(f"Short of its target of {row.target:g}: {row.workload}, {row.measure}.")
    if any(row.measure.startswith("vs") for row in rows):
        draw(rows, args.plot)


if __name__ == "__main__":
    main()
