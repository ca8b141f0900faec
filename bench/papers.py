"""The four papers' time and agreeing cells: python bench/papers.py [--against FOLDER] [PAPER ...].

With --against, each also runs on the geejax in that folder, such as a checkout of an older release.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time

PAPERS = ["mancl-derouen", "gosho", "yan-fine", "hin"]


def run(paper, reps, folder=None):
    """A whole process, compilation included: its seconds, and its count of agreeing cells."""
    command = [sys.executable, "-m", "geejax", "reproduce", paper, "--no-progress"]
    command += ["--reps", str(reps)] if reps else []
    environment = {**os.environ, **({"PYTHONPATH": os.path.abspath(folder)} if folder else {})}
    begun = time.perf_counter()
    with tempfile.TemporaryDirectory() as empty:
        done = subprocess.run(
            command, cwd=empty, env=environment, capture_output=True, text=True, check=True
        )
    return time.perf_counter() - begun, done.stderr.splitlines()[-1].partition(" comparable")[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("papers", nargs="*", default=PAPERS)
    parser.add_argument("--against", metavar="FOLDER")
    parser.add_argument("--reps", type=int, help="instead of each paper's own count")
    args = parser.parse_args()
    for paper in args.papers:
        seconds, cells = run(paper, args.reps)
        line = f"{paper}: {seconds:.0f} s, {cells} cells agree"
        if args.against:
            other, cells = run(paper, args.reps, args.against)
            line += f"; {seconds / other:.2f} of the other's {other:.0f} s, where {cells} agree"
        print(line, flush=True)
