"""A line on standard error for any call that keeps its user waiting."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

PATIENCE = 2.0  # seconds before the first line; each later one comes after four times the wait
_TICK = 0.1


def notice(text: str) -> None:
    """Tell of a wait. It is no warning, since no result is in doubt."""
    if sys.stderr is not None and not os.environ.get("GEEJAX_QUIET"):
        with suppress(OSError, ValueError):  # the stream may have been closed
            print(f"geejax: {text}", file=sys.stderr, flush=True)


class _Watch:
    """The open activities of all threads, oldest first, and one thread that reports on them."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock = threading.Lock()
        self.activities: dict[object, str | None] = {}
        self.begun = self.due = 0.0
        self.thread: threading.Thread | None = None

    @contextmanager
    def activity(self, name: str | None) -> Iterator[None]:
        """The outermost starts the clock. If it is None, as under a progress bar, nothing shows."""
        with self.lock:
            if not self.activities:
                self.begun, self.due = time.monotonic(), PATIENCE
            self.activities[token := object()] = name
            if self.thread is None or not self.thread.is_alive():
                self.thread = threading.Thread(target=self._report, daemon=True)
                self.thread.start()
        try:
            yield
        finally:
            with self.lock:
                self.activities.pop(token, None)

    def _report(self) -> None:
        while True:
            time.sleep(_TICK)
            with self.lock:
                names, waited = list(self.activities.values()), time.monotonic() - self.begun
                if not names:
                    self.thread = None
                    return
                if waited >= self.due and names[0]:
                    self.due = 4 * waited
                    doing = ": ".join(dict.fromkeys(filter(None, (names[0], names[-1]))))
                    notice(f"{doing} ({waited:.0f} s so far)")


_watch = _Watch()
activity = _watch.activity
if hasattr(os, "register_at_fork"):  # the lock's holder would not exist in the child
    os.register_at_fork(after_in_child=_watch.reset)
