"""What one study task costs a Dask worker and the scheduler: python bench/scheduler.py."""

import os
import time
from dataclasses import replace

from distributed import Client, LocalCluster

import geejax

TASKS = 100

if __name__ == "__main__":
    coef = dict.fromkeys(["Intercept", "arm", "time", "arm:time"], 0)
    design = geejax.Design(clusters=20, size=10, family="binomial", rho=0.2, coef=coef)
    study = geejax.Study(
        design, geejax.Analysis(corr="exchangeable", cov=["robust", "md"]), reps=16_384 * TASKS
    )
    options = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        replace(study, reps=16_384 * 2).run(client=client, progress=False)

        def clocks():  # this process holds both the scheduler and the client
            return time.process_time(), sum(client.run(lambda: sum(os.times()[:2])).values())

        before = clocks()
        study.run(client=client, progress=False)
        head, worker = (
            (late - early) / TASKS for early, late in zip(before, clocks(), strict=True)
        )
    print(
        f"CPU time a task: {1e3 * worker:.0f} ms on the worker, "
        f"{1e3 * head:.1f} ms on the scheduler and client"
    )
    print(f"One core of those keeps about {worker / head:.0f} worker cores busy")
