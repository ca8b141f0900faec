"""A line on standard error for any call that keeps its user waiting."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

PATIENCE = 2.0  # seconds before the first line; each later one comes after four times the wait
_TICK = 0.1


class _Watch:
    """The open activities of all threads, oldest first, and one thread that reports on them."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.activities: list[tuple[object, str | None]] = []
        self.begun = self.due = 0.0
        self.thread: threading.Thread | None = None

    def open(self, activity: tuple[object, str | None]) -> None:
        with self.lock:
            if not self.activities:
                self.begun, self.due = time.monotonic(), PATIENCE
            self.activities.append(activity)
            if self.thread is None or not self.thread.is_alive():
                self.thread = threading.Thread(target=self._report, daemon=True)
                self.thread.start()

    def close(self, activity: tuple[object, str | None]) -> None:
        with self.lock:
            self.activities.remove(activity)

    def _report(self) -> None:
        while True:
            time.sleep(_TICK)
            with self.lock:
                names, waited = [name for _, name in self.activities], time.monotonic() - self.begun
                if not names:
                    self.thread = None
                    return
                if waited >= self.due and names[0] and not os.environ.get("GEEJAX_QUIET"):
                    self.due = 4 * waited
                    doing = ": ".join(dict.fromkeys(filter(None, (names[0], names[-1]))))
                    with suppress(OSError, ValueError):  # the stream may have been closed
                        print(
                            f"geejax: {doing} ({waited:.0f} s so far)", file=sys.stderr, flush=True
                        )


_watch = _Watch()


@contextmanager
def activity(name: str | None) -> Iterator[None]:
    """The outermost one starts the clock. If it is None, as under a progress bar, nothing shows."""
    entry = (object(), name)
    _watch.open(entry)
    try:
        yield
    finally:
        _watch.close(entry)
