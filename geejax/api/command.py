"""The `geejax` command. Tables go to standard output, and all else to standard error."""

import argparse
import json
import math
import os
import sys
import textwrap
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import Field, fields, replace
from typing import Any

import pandas as pd

import geejax
from geejax.api.checking.table import check
from geejax.data import files
from geejax.datasets import CITATIONS
from geejax.errors import GeeError
from geejax.options import spelling
from geejax.options.record import Options
from geejax.results.summary import printable
from geejax.runtime import scheduling
from geejax.runtime.waiting import activity
from geejax.simulation.papers.reproduction import PAPERS

_OPTIONS = [option.name for option in fields(Options)]
_FLAGS: dict[str, dict[str, Any]] = {  # how each kind of option is read
    "text": {},
    "column": {"metavar": "COLUMN"},
    "columns": {"metavar": "COLUMN", "action": "append", "required": True},
    "number": {"type": float},
    "count": {"type": int},
    "switch": {"action": "store_true", "default": None},
}
_READING: dict[str, dict[str, Any]] = {
    "sep": {"help": "the separator: a character, or the word tab"},
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "a point or a comma"},
    "encoding": {"help": "such as utf-8 or cp1250"},
    "skip": {"type": int, "help": "rows above the header"},
    "sheet": {"help": "the sheet of a workbook"},
    "na": {
        "action": "append",
        "default": [],
        "metavar": "CODE",
        "help": "another missing code, or COLUMN=CODE; repeat it for several",
    },
    "date_format": {"metavar": "FORMAT", "help": "of dates in text, such as %%d/%%m/%%Y"},
}
_DESCRIPTIONS = {
    "fit": """\
Fit a marginal model to a table with one row for each observation. For example:

  geejax fit seizure 'seizures ~ trt + log(base)' --groups id \\
      --family poisson --corr exchangeable --cov md --df k-p""",
    "simulate": """\
Run a simulation study, and print its bias, coverage, size and power.
A small study file:

  reps = 1000
  [design]
  clusters = [10, 20]
  size = 4
  rho = 0.2
  coef = { Intercept = 0, arm = [0, 1] }
  [analysis]
  corr = "exchangeable"
  cov = ["robust", "md"]""",
    "reproduce": """\
Rerun a paper's simulations, and print its values beside the reproduced ones.
At full size this takes minutes or more; --reps shortens it.""",
    "check": """\
Run each kind of kernel on JAX's default device, compare its answers with
NumPy's, and time it. Do this after installing, above all on a GPU.""",
}


class _Help(argparse.RawDescriptionHelpFormatter):
    def _split_lines(self, text: str, width: int) -> list[str]:
        """Values such as k-p stay whole."""
        return textwrap.wrap(text, width, break_on_hyphens=False)


def _about(option: Field[Any]) -> str:
    has_default = option.default not in (None, False)
    return option.metadata["about"] + f" (default: {option.default})" * has_default


def _add_fit(fit: argparse.ArgumentParser) -> None:
    fit.usage = "%(prog)s file formula --groups COLUMN [options]"
    fit.add_argument(
        "file",
        help="CSV, TSV, xlsx, Parquet, Arrow, Stata, SAS or SPSS; or a bundled data set: "
        + ", ".join(CITATIONS),
    )
    fit.add_argument("formula", help="such as 'y ~ arm + x'")
    model = fit.add_argument_group("the model")
    for option in fields(Options):
        flag = f"--{option.name.replace('_', '-')}"
        model.add_argument(flag, help=_about(option), **_FLAGS[option.metadata["kind"]])
    shown = fit.add_argument_group("the table")
    shown.add_argument("--part", default="mean", help="mean, scale, corr or all (default: mean)")
    shown.add_argument("--level", type=float, default=0.95, help="of intervals (default: 0.95)")
    shown.add_argument("--exponentiate", action="store_true", help="give odds or rate ratios")
    reading = fit.add_argument_group("the file (each is detected unless given)")
    for name, how in _READING.items():
        reading.add_argument(f"--{name.replace('_', '-')}", **how)


def _add_running(command: argparse.ArgumentParser, reps: str, seed: str) -> None:
    command.add_argument("--reps", type=int, help=f"replicates of each setting (default: {reps})")
    command.add_argument("--seed", type=int, help=f"of the draws (default: {seed})")
    command.add_argument(
        "--checkpoint", metavar="FILE", help="save progress here, and resume from it"
    )
    command.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    command.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: in a terminal)",
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "geejax",
        description="Generalized estimating equations. Each command has its own --help.",
        epilog="Tables go to standard output, and all else to standard error. The exit code is 1 "
        "if a fit did not converge or a check failed, and 2 on bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"geejax {geejax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    def add(
        name: str, run: Callable[[argparse.Namespace], int], about: str
    ) -> argparse.ArgumentParser:
        command = commands.add_parser(
            name,
            help=about,
            description=_DESCRIPTIONS[name],
            formatter_class=_Help,
            allow_abbrev=False,
        )
        command.add_argument(
            "--format",
            choices=["table", "csv", "json"],
            default="table",
            help="of the output (default: table)",
        )
        command.add_argument(
            "--cache", action="store_true", help="keep compiled kernels on disk for later runs"
        )
        command.set_defaults(run=run)
        return command

    _add_fit(add("fit", _fit, "fit a model to a file"))
    simulate = add("simulate", _simulate, "run a study file")
    simulate.add_argument("study", help="a TOML file")
    simulate.add_argument("--per-replicate", action="store_true", help="print every replicate")
    _add_running(simulate, reps="the file's", seed="the file's")
    reproduce = add("reproduce", _reproduce, "rerun a paper's simulations")
    reproduce.add_argument("paper", choices=list(PAPERS))
    _add_running(reproduce, reps="the paper's", seed="0")
    checking = add("check", _check, "verify and time a device")
    checking.add_argument("--scheduler", metavar="ADDRESS", help="check each of its Dask workers")
    return parser


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value


def _show(table: pd.DataFrame, form: str) -> None:
    if form == "json":
        rows = [
            {k: None if pd.isna(v) or v in (math.inf, -math.inf) else v for k, v in row.items()}
            for row in table.to_dict("records")
        ]
        print(json.dumps(rows, indent=1, default=str))
        return
    text = [name for name in table if table[name].dtype.kind == "O"]
    clean = _cell if form == "csv" else lambda v: printable(v) if isinstance(v, str) else v
    table = table.assign(**{name: table[name].map(clean) for name in text}).rename(columns=clean)
    if form == "csv":
        table.to_csv(sys.stdout, index=False, lineterminator="\n")
    else:
        print(table.to_string(index=False, na_rep="", float_format="{:.4g}".format))


def _say(message: Any) -> None:
    print(printable(message), file=sys.stderr)


def _fit(args: argparse.Namespace) -> int:
    given: dict[str, Any] = {
        name: value for name in _OPTIONS if (value := getattr(args, name)) is not None
    }
    texts = {name: text for name, text in given.items() if isinstance(text, str)}
    groups = [*args.groups, *(name.strip() for text in args.groups for name in text.split(","))]
    if args.file in CITATIONS and not os.path.exists(args.file):
        data = geejax.load_dataset(args.file)
    else:
        flags = {name: getattr(args, name) for name in _READING}
        with activity("reading the file"):
            data = files.read(
                args.file, files.Hints.for_model(args.formula, groups, texts, **flags)
            )
    groups = [part.strip() for g in args.groups for part in ([g] if g in data else g.split(","))]
    given |= {name: spelling.from_text(name, text) for name, text in texts.items()}
    given["groups"] = groups
    fit = geejax.gee(args.formula, data, **given)
    choices = {"part": args.part, "level": args.level, "exponentiate": args.exponentiate}
    summary = fit.summary(**choices)
    if args.format == "table":
        print(summary)
    else:
        _show(fit.tidy(**choices), args.format)
        for note in (note for note in summary.notes if not note.startswith("Warning")):
            _say(note)
    return 0 if fit.converged else 1


def _counts(args: argparse.Namespace) -> dict[str, Any]:
    return {
        name: getattr(args, name) for name in ("reps", "seed") if getattr(args, name) is not None
    }


def _simulate(args: argparse.Namespace) -> int:
    study = replace(geejax.Study.from_toml(args.study), **_counts(args))
    if args.per_replicate and args.checkpoint:
        raise GeeError("A checkpoint holds totals, so it cannot go with --per-replicate.")
    with scheduling.connect(args.scheduler) as client:
        if args.per_replicate:
            table = study.replicates(progress=args.progress, client=client)
        else:
            table = study.run(checkpoint=args.checkpoint, progress=args.progress, client=client)
    _show(table, args.format)
    return 0


def _reproduce(args: argparse.Namespace) -> int:
    begun, options = time.monotonic(), {"checkpoint": args.checkpoint, "progress": args.progress}
    with scheduling.connect(args.scheduler) as client:
        table = geejax.reproduce(args.paper, client=client, **options, **_counts(args))
    _show(table, args.format)
    agrees = PAPERS[args.paper].agrees(table)
    _say(
        f"{agrees.sum()} of {len(agrees)} comparable cells agree, "
        f"in {time.monotonic() - begun:.0f} s."
    )
    return 0


def _check(args: argparse.Namespace) -> int:
    with scheduling.connect(args.scheduler) as client:
        machines, checks = check(client)
    unwanted = [] if args.scheduler else ["worker"]
    if args.format == "table":
        _show(machines.drop(columns=unwanted), "table")
        print()
        speeds = checks["fits_per_second"].map("{:,.0f}".format, na_action="ignore")
        _show(checks.assign(fits_per_second=speeds).drop(columns=[*unwanted, "problem"]), "table")
    else:
        _show(checks.merge(machines).drop(columns=unwanted), args.format)
    wrong = checks[checks["result"] != "ok"]
    for row in wrong.itertuples():
        _say(f"{row.worker}, {row.check}: {row.problem}")
    _say(f"{len(checks) - len(wrong)} of {len(checks)} checks passed.")
    return 1 if len(wrong) else 0


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 on success, 1 if a fit or a check failed, and 2 on bad input."""
    args = _parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", geejax.GeeWarning)
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        try:
            if args.cache:
                geejax.enable_compilation_cache()
            return args.run(args)
        except GeeError as error:
            _say(f"error: {error}")
            return 2
        except KeyboardInterrupt:
            _say("Interrupted.")
            return 130
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
