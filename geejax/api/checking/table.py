"""Run the cases here, or on each worker, and judge them."""

import math
import platform
import timeit
import warnings
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jaxlib
import numpy as np
import pandas as pd

from geejax.api.checking import cases
from geejax.api.checking.cases import Answers, Case
from geejax.runtime import scheduling
from geejax.runtime.plan import Plan
from geejax.runtime.threads import cores


class Verdict(NamedTuple):
    check: str
    result: str  # ok, mismatch or failed
    difference: float = math.nan
    tolerance: float = math.nan
    fits_per_second: float = math.nan
    problem: str = ""


def _difference(answers: Answers) -> float:
    """The largest relative difference in any array, and NaN if any value is."""
    shares = []
    for computed, wanted in zip(answers.computed, answers.wanted, strict=True):
        computed, wanted = np.asarray(computed, float), np.asarray(wanted, float)
        if computed.shape != wanted.shape:
            raise ValueError(f"An answer has shape {computed.shape}, not {wanted.shape}.")
        shares.append(np.abs(computed - wanted).max() / np.abs(wanted).max())
    return float(np.max(shares))


def _failure(check: str, error: Exception) -> Verdict:
    return Verdict(check, "failed", problem=f"{type(error).__name__}: {error}")


def judged(case: Case) -> Verdict:
    """Only a right answer is timed. The first run may compile, so the best of three counts."""
    name = case.__name__.replace("_", " ")
    try:
        with warnings.catch_warnings(action="ignore"):
            answers = case()
            verdict = Verdict(name, "ok", _difference(answers), answers.tolerance)
            if not verdict.difference <= verdict.tolerance:
                problem = f"It differs from NumPy's answer by {verdict.difference:.2g}."
                return verdict._replace(result="mismatch", problem=problem)
            if answers.timed is None:
                return verdict
            seconds = min(timeit.repeat(answers.timed, repeat=3, number=1))
            return verdict._replace(fits_per_second=answers.fits / seconds)
    except Exception as error:  # whatever a device raises is a finding, and the rest must run
        return _failure(name, error)


class Machine(NamedTuple):
    about: dict[str, object]
    verdicts: list[Verdict]


def examined(chosen: Sequence[Case]) -> Machine:
    """This process's versions, and its verdicts on its default device."""
    about = scheduling.environment() | {"jaxlib": jaxlib.__version__}
    about |= {"python": platform.python_version(), "cores": cores()}
    try:
        devices = Plan().devices()
    except Exception as error:  # such as a driver that does not start
        return Machine(about, [_failure("device", error)])
    about |= {"device": f"{devices[0]} ({devices[0].device_kind})", "devices": len(devices)}
    with jax.default_device(devices[0]):
        return Machine(about, [judged(case) for case in chosen])


def _as_worker(machine: Machine | Exception) -> Machine:
    if isinstance(machine, Exception):
        return Machine({}, [_failure("worker", machine)])
    problem = scheduling.disagreement(machine.about, scheduling.environment())
    versions = Verdict("versions", "mismatch" if problem else "ok", problem=problem)
    return Machine(machine.about, [versions, *machine.verdicts])


def check(client: scheduling.Client | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each machine, and one for each of its checks. Both start with `worker`."""
    if client is None:
        machines = {"local": examined(cases.CASES)}
    else:
        replies = scheduling.on_workers(client, partial(examined, cases.CASES))
        machines = {address: _as_worker(reply) for address, reply in replies.items()}
    about = [{"worker": name, **machine.about} for name, machine in machines.items()]
    rows = [{"worker": name, **v._asdict()} for name in machines for v in machines[name].verdicts]
    return pd.DataFrame(about, dtype=object), pd.DataFrame(rows)
