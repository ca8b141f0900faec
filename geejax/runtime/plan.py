"""Where work runs, and in pieces of what size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import jax
import numpy as np

from geejax.errors import whole
from geejax.runtime.threads import cores, refuse_if_forked

CACHE_NUMBERS = 2**18  # working numbers in a chunk on a CPU
SLAB_REPS = (32, 256)  # the fewest in a slab, if the cache allows, and the most
BYTES_A_NUMBER = 512  # of an accelerator's memory: 8, and room for temporaries and a second chunk
MOST_REPS = 1024  # in a chunk on a CPU
LONG_NUMBERS, SLABS = 2**23, 4  # from this much work on, a CPU's launch runs so many slabs
QUICK_NUMBERS = 2**17  # work below this takes less time to run than to compile


class Effort(Enum):
    """How well a kernel is compiled. The figures are rough, and for a CPU."""

    QUICK = auto()  # compiles three times sooner than FULL, and runs four times slower
    FULL = auto()


@dataclass(frozen=True)
class Plan:
    """How a batch is cut into chunks, run and compiled. Each default suits the machine."""

    chunk_size: int | None = None
    threads: int | None = None
    device: int | None = None  # an index into `devices`; None: all of them
    effort: Effort | None = None  # None: `sized` chooses, or else it is full
    smaller: int = 1  # divides a CPU's chunks, for work that comes a few replicates at a time
    few_rescues: bool = False  # all of a job's damped fits will take less time than compiling them
    is_long: bool = False  # Python's time for each launch would cost more than a loop over slabs

    @staticmethod
    def of(chunk_size: int | None, threads: int | None) -> "Plan":
        """A plan from a user's options."""
        return Plan(
            chunk_size=None if chunk_size is None else whole("chunk_size", chunk_size),
            threads=None if threads is None else whole("threads", threads, 1, 1024),
        )

    def sized(self, numbers: float, quick_below: float = QUICK_NUMBERS) -> "Plan":
        """The plan for a job with this many working numbers in all."""
        effort = Effort.QUICK if numbers < quick_below else Effort.FULL
        return replace(self, effort=self.effort or effort, is_long=numbers >= LONG_NUMBERS)

    def with_chunks_of(self, replicates: float, numbers: float, count: int) -> "Plan":
        """With a CPU's chunks cut to about so many replicates, if they would be larger."""
        return replace(self, smaller=max(int(self.chunk(numbers, count) / replicates), 1))

    def devices(self) -> Sequence[jax.Device]:
        """Under `jax.default_device`, only that device, or those of that platform."""
        refuse_if_forked()
        default = jax.default_device.value
        is_one = isinstance(default, jax.Device)
        devices = [default] if is_one else jax.local_devices(backend=default)
        return devices if self.device is None else [devices[self.device % len(devices)]]

    def workers(self) -> int:
        """Two for each core or accelerator at most, since each thread holds a chunk."""
        devices = self.devices()
        on_cpu = devices[0].platform == "cpu"
        most = 2 * (max(cores(), len(devices)) if on_cpu else len(devices))
        return min(self.threads or most, most)

    def chunk(self, numbers: float, count: int) -> int:
        """Replicates in a chunk: as many as fit a CPU's cache, or an accelerator's memory."""
        if self.chunk_size is not None:
            return self.chunk_size
        devices = self.devices()
        if devices[0].platform == "cpu":
            most = min(CACHE_NUMBERS / numbers, MOST_REPS) / self.smaller
            return 2 ** int(math.log2(max(most, 1)))
        memory = (devices[0].memory_stats() or {}).get("bytes_limit", 2**33)
        fitting = max(int(memory / BYTES_A_NUMBER / numbers), 1)
        even = math.ceil(count / len(devices) / math.ceil(count / len(devices) / fitting))
        unit = 2 ** max(even.bit_length() - 4, 0)  # similar counts share a kernel, and pad little
        return min(math.ceil(even / unit) * unit, fitting)

    def launch(self, numbers: float, count: int) -> tuple[int, int | None]:
        """A batch's replicates in one launch, and in each of its slabs if it has several."""
        chunk, is_usual = self.chunk(numbers, count), self.chunk_size is None and self.smaller == 1
        if self.is_long and is_usual and chunk > SLABS and self.devices()[0].platform == "cpu":
            size = min(SLABS * chunk, MOST_REPS)
            return size, size // SLABS
        return chunk, None

    def slab(self, numbers: float, chunk: int) -> int:
        """The replicates that a kernel works on at once. They divide the chunk, and fit a cache.

        All wait for their slowest fits, so they are no more than repay the steps' overhead.
        """
        if self.devices()[0].platform != "cpu" or self.chunk_size is not None:
            return chunk
        enough = int(np.clip(self.chunk(4 * numbers, chunk), *SLAB_REPS))
        return math.gcd(chunk, self.chunk(numbers, chunk), enough)


DEFAULT_PLAN = Plan()
