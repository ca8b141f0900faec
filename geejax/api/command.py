"""The `geejax` command. Tables go to standard output, and all else to standard error."""

import json
import math
import os
import sys
import textwrap
import time
import warnings
from argparse import ArgumentParser, BooleanOptionalAction, Namespace, RawDescriptionHelpFormatter
from collections.abc import Callable, Iterable, Sequence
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

_FLAGS: dict[str, dict[str, Any]] = {  # how each kind of option is read
    "text": {},
    "column": {"metavar": "COLUMN"},
    "columns": {"metavar": "COLUMN", "action": "append", "required": True},
    "number": {"type": float},
    "count": {"type": int},
    "switch": {"action": "store_true", "default": None},
}
_OPTIONS = [option for option in fields(Options) if option.metadata["kind"] in _FLAGS]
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


class _Help(RawDescriptionHelpFormatter):
    def _split_lines(self, text: str, width: int) -> list[str]:
        """Values such as k-p stay whole."""
        return textwrap.wrap(text, width, break_on_hyphens=False)


def _about(option: Field[Any]) -> str:
    has_default = option.default not in (None, False)
    return option.metadata["about"] + f" (default: {option.default})" * has_default


def _add_fit(fit: ArgumentParser) -> None:
    fit.usage = "%(prog)s file formula --groups COLUMN [options]"
    formats = "CSV, TSV, xlsx, Parquet, Arrow, Stata, SAS or SPSS"
    fit.add_argument("file", help=f"{formats}; or a bundled data set: {', '.join(CITATIONS)}")
    fit.add_argument("formula", help="such as 'y ~ arm + x'")
    model = fit.add_argument_group("the model")
    for option in _OPTIONS:
        flag = f"--{option.name.replace('_', '-')}"
        model.add_argument(flag, help=_about(option), **_FLAGS[option.metadata["kind"]])
    shown = fit.add_argument_group("the table")
    shown.add_argument(
        "--part", default="mean", help="mean (default), scale, corr, propensity or all"
    )
    shown.add_argument("--level", type=float, default=0.95, help="of intervals (default: 0.95)")
    shown.add_argument("--exponentiate", action="store_true", help="give odds or rate ratios")
    reading = fit.add_argument_group("the file (each is detected unless given)")
    for name, how in _READING.items():
        reading.add_argument(f"--{name.replace('_', '-')}", **how)


def _add_running(command: ArgumentParser, reps: str, seed: str) -> None:
    """The flags of the commands that run studies. `reps` and `seed` describe the defaults."""
    add = command.add_argument
    add("--reps", type=int, help=f"replicates of each setting (default: {reps})")
    add("--seed", type=int, help=f"of the draws (default: {seed})")
    add("--checkpoint", metavar="FILE", help="save progress here, and resume from it")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    about = "show a progress bar (default: in a terminal)"
    add("--progress", action=BooleanOptionalAction, help=about)


def _parser() -> ArgumentParser:
    parser = ArgumentParser(
        "geejax",
        description="Generalized estimating equations. Each command has its own --help.",
        epilog="Tables go to standard output, and all else to standard error. The exit code is 1 "
        "if a fit did not converge or a check failed, and 2 on bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"geejax {geejax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    def add_command(name: str, run: Callable[[Namespace], int], about: str) -> ArgumentParser:
        texts: dict[str, Any] = {"help": about, "description": _DESCRIPTIONS[name]}
        command = commands.add_parser(name, formatter_class=_Help, allow_abbrev=False, **texts)
        add, formats = command.add_argument, ["table", "csv", "json"]
        add("--format", choices=formats, default="table", help="of the output (default: table)")
        add("--cache", action="store_true", help="keep compiled kernels on disk for later runs")
        command.set_defaults(run=run)
        return command

    _add_fit(add_command("fit", _fit, "fit a model to a file"))
    simulate = add_command("simulate", _simulate, "run a study file")
    simulate.add_argument("study", help="a TOML file")
    about = "all adds five measures, or each replicate's intervals (default: usual)"
    simulate.add_argument("--metrics", choices=["usual", "all"], default="usual", help=about)
    simulate.add_argument("--per-replicate", action="store_true", help="print every replicate")
    _add_running(simulate, reps="the file's", seed="the file's")
    reproduce = add_command("reproduce", _reproduce, "rerun a paper's simulations")
    reproduce.add_argument("paper", choices=list(PAPERS))
    _add_running(reproduce, reps="the paper's", seed="0")
    checking = add_command("check", _check, "verify and time a device")
    checking.add_argument("--scheduler", metavar="ADDRESS", help="check each of its Dask workers")
    return parser


def _csv_cell(value: object) -> object:
    """With a quote before text that starts like a formula, which a spreadsheet would run."""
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
    clean = _csv_cell if form == "csv" else lambda v: printable(v) if isinstance(v, str) else v
    table = table.assign(**{name: table[name].map(clean) for name in text}).rename(columns=clean)
    if form == "csv":
        table.to_csv(sys.stdout, index=False, lineterminator="\n")
    else:
        print(table.to_string(index=False, na_rep="", float_format="{:.4g}".format))


def _say(message: str) -> None:
    print(printable(message), file=sys.stderr)


def _passed(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of these flags that the user set."""
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def _fit(args: Namespace) -> int:
    options = _passed(args, (option.name for option in _OPTIONS))
    texts = {name: text for name, text in options.items() if isinstance(text, str)}
    groups = [*args.groups, *(name.strip() for text in args.groups for name in text.split(","))]
    if args.file in CITATIONS and not os.path.exists(args.file):
        data = geejax.load_dataset(args.file)
    else:
        flags = {name: getattr(args, name) for name in _READING}
        hints = files.Hints.for_model(args.formula, groups, texts, **flags)
        with activity("reading the file"):
            data = files.read(args.file, hints)
    groups = [part.strip() for g in args.groups for part in ([g] if g in data else g.split(","))]
    options |= {name: spelling.from_text(name, text) for name, text in texts.items()}
    options["groups"] = groups
    fit = geejax.gee(args.formula, data, **options)
    choices = {"part": args.part, "level": args.level, "exponentiate": args.exponentiate}
    summary = fit.summary(**choices)
    if args.format == "table":
        print(summary)
    else:
        _show(fit.tidy(**choices), args.format)
        for note in (note for note in summary.notes if not note.startswith("Warning")):
            _say(note)
    return 0 if fit.converged else 1


def _simulate(args: Namespace) -> int:
    study = replace(geejax.Study.from_toml(args.study), **_passed(args, ["reps", "seed"]))
    if args.per_replicate and args.checkpoint:
        raise GeeError("A checkpoint holds totals, so it cannot go with --per-replicate.")
    with scheduling.connect(args.scheduler) as client:
        if args.per_replicate:
            table = study.replicates(
                intervals=args.metrics == "all", progress=args.progress, client=client
            )
        else:
            table = study.run(
                metrics=args.metrics,
                checkpoint=args.checkpoint,
                progress=args.progress,
                client=client,
            )
    _show(table, args.format)
    return 0


def _reproduce(args: Namespace) -> int:
    begun, options = time.monotonic(), _passed(args, ["reps", "seed", "checkpoint", "progress"])
    with scheduling.connect(args.scheduler) as client:
        table = geejax.reproduce(args.paper, client=client, **options)
    _show(table, args.format)
    agrees, seconds = PAPERS[args.paper].agrees(table), time.monotonic() - begun
    _say(f"{agrees.sum()} of {len(agrees)} comparable cells agree, in {seconds:.0f} s.")
    return 0


def _check(args: Namespace) -> int:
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
        encoding = "utf-8" if args.format == "csv" else None  # whatever the console's code page
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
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
