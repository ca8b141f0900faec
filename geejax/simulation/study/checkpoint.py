"""A study's totals on disk, as JSON that is replaced in one step."""

import json
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import jax

from geejax.errors import GeeError, warn
from geejax.runtime import files
from geejax.simulation.design.identity import digest
from geejax.simulation.study.totals import Totals
from geejax.user_functions.function_digest import state_digest
from geejax.version import __version__

FORMAT, VERSION = "geejax-checkpoint", 2
PYTHON = sys.implementation.cache_tag  # the digest of the functions' state holds bytecode
DRAWS = "jax_threefry_partitionable"
SECONDS_BETWEEN_SAVES, SECONDS_AFTER_FAILURE = 1.0, 30.0
_ROUND = [lead * 10**power for power in range(8) for lead in (1, 2, 3, 4, 5, 6, 8, 15, 25)]


class Identity(NamedTuple):
    """What makes a study the same study. Its number of replicates does not."""

    designs: Sequence[object]
    analyses: Sequence[object]
    seed: int

    def digest(self, reps: int | None = None) -> str:
        """Version 1 counted `reps` in."""
        return digest([self.designs, self.analyses, reps, self.seed])


class Checkpoint:
    def __init__(
        self, path: str | os.PathLike[str], study: Identity, reps: int, settings: int
    ) -> None:
        self.path, self.study, self.reps, self.due = Path(path), study, reps, 0.0
        self.digest, self.state = study.digest(), state_digest([study.designs, study.analyses])
        self.totals, self.version = [Totals() for _ in range(settings)], VERSION
        self.further = [Totals() for _ in range(settings)]  # of a second pass, at these `reps`
        self.is_older = False  # another release wrote it, which may have taken other true values
        if self.path.exists():
            self._read()
        if not len(self.totals) == len(self.further) == settings:
            raise self._refusal("is damaged")
        if (done := max(cell.done for cell in self.totals)) > reps:
            raise self._refusal(f"already holds {done:,} replicates, more than reps={reps:,}")

    def _refusal(self, cause: str) -> GeeError:
        cure = "It is untouched: choose another path."
        return GeeError(f"The checkpoint {self.path} {cause}. {cure}")

    def _read(self) -> None:
        try:
            stored = json.loads(self.path.read_text("utf-8"))
            kind, self.version, study = stored["format"], stored["version"], stored.get("study")
            if known := kind == FORMAT and self.version in (1, VERSION):
                self.totals = [Totals(**cell) for cell in stored["settings"]]
                for cell in self.totals:
                    list(cell.rows())
                if stored.get("further", {}).get("reps") == self.reps:
                    self.further = [Totals(**cell) for cell in stored["further"]["settings"]]
        except (OSError, ValueError, TypeError, KeyError, AttributeError) as error:
            raise self._refusal("is damaged, or is not a geejax checkpoint") from error
        if not known:
            raise self._refusal(f"has format {kind} {self.version}, which needs a newer geejax")
        # Version 1 does not say for how many replicates it was meant.
        counts = dict.fromkeys([self.reps, *(cell.done for cell in self.totals), *_ROUND])
        if study not in (map(self.study.digest, counts) if self.version == 1 else [self.digest]):
            raise self._refusal("belongs to a different study")
        if stored.get("python") == PYTHON and stored["state"] != self.state:
            cause = "a value that a function reads changed"
            raise self._refusal(f"belongs to a different study: {cause}")
        if stored.get(DRAWS, jax.threefry_partitionable.value) != jax.threefry_partitionable.value:
            raise self._refusal(f"has other draws, since it was made with {DRAWS}={stored[DRAWS]}")
        self.is_older = stored.get("geejax") != __version__

    def save_if_due(self) -> None:
        if time.monotonic() >= self.due:
            self.save_or_warn()

    def save_or_warn(self) -> None:
        """Once a study is running, its totals are worth more than their copy."""
        try:
            self.save()
        except GeeError as error:
            warn(f"{error} The study goes on, but would resume from an earlier point.")

    def save(self) -> None:
        begun = time.monotonic()
        self.due = begun + SECONDS_AFTER_FAILURE
        stored: dict[str, object] = {"format": FORMAT, "version": VERSION, "study": self.digest}
        stored |= {"state": self.state, "python": PYTHON, "geejax": __version__}
        stored |= {DRAWS: jax.threefry_partitionable.value}
        stored["settings"] = [vars(cell) for cell in self.totals]
        if any(cell.done for cell in self.further):
            stored["further"] = {"reps": self.reps, "settings": list(map(vars, self.further))}
        try:
            files.write_whole(self.path, json.dumps(stored))
        except OSError as error:
            raise _unwritable(self.path, error) from error
        self.due = time.monotonic() + max(SECONDS_BETWEEN_SAVES, 100 * (time.monotonic() - begun))


def _unwritable(path: Path, error: OSError) -> GeeError:
    return GeeError(f"Cannot write the checkpoint {path}: {error.strerror}.")


@contextmanager
def reserved(path: str | os.PathLike[str]) -> Iterator[None]:
    """Keep other runs from a checkpoint, since each would overwrite the other's totals."""
    with ExitStack() as stack:
        try:
            stack.enter_context(files.exclusive(Path(path)))
        except BlockingIOError as error:
            cure = "Wait for that to end, or choose another path."
            raise GeeError(f"The checkpoint {path} is in use by another run. {cure}") from error
        except OSError as error:
            raise _unwritable(Path(path), error) from error
        yield
