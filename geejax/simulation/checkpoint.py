"""A study's totals on disk, as JSON that is replaced in one step."""

import json
import os
import time
from pathlib import Path

from geejax.errors import GeeError
from geejax.simulation.totals import Totals

FORMAT, VERSION = "geejax-checkpoint", 1
SECONDS_BETWEEN_SAVES = 1.0


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], study: str, settings: int) -> None:
        self.path, self.study, self.due = Path(path), study, 0.0
        self.totals = self._read() if self.path.exists() else [Totals() for _ in range(settings)]
        if len(self.totals) != settings:
            raise self._refusal("is damaged")
        self.save()

    def _refusal(self, cause: str) -> GeeError:
        return GeeError(
            f"The checkpoint {self.path} {cause}. It is untouched: choose another path."
        )

    def _read(self) -> list[Totals]:
        try:
            stored = json.loads(self.path.read_text("utf-8"))
            kind, version, study = stored["format"], stored["version"], stored.get("study")
            if (kind, version, study) == (FORMAT, VERSION, self.study):
                totals = [Totals(**own) for own in stored["settings"]]
                for own in totals:
                    list(own.rows())
                return totals
        except (OSError, ValueError, TypeError, KeyError, AttributeError) as error:
            raise self._refusal("is damaged, or is not a geejax checkpoint") from error
        if (kind, version) != (FORMAT, VERSION):
            raise self._refusal(f"has format {kind} {version}, which needs a newer geejax")
        raise self._refusal("belongs to a different study")

    def save_if_due(self) -> None:
        if time.monotonic() >= self.due:
            self.save()

    def save(self) -> None:
        begun, draft = time.monotonic(), self.path.with_name(f".{self.path.name}.part")
        head = {"format": FORMAT, "version": VERSION, "study": self.study}
        try:
            with draft.open("w", encoding="utf-8") as file:
                file.write(json.dumps({**head, "settings": [vars(own) for own in self.totals]}))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path)
        except OSError as error:
            raise GeeError(f"Cannot write the checkpoint {self.path}: {error.strerror}.") from error
        self.due = time.monotonic() + max(SECONDS_BETWEEN_SAVES, 100 * (time.monotonic() - begun))
