"""Where the work runs: on this machine's threads, or on a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from geomstats_shrink._cli.messages import say
from geomstats_shrink._errors import import_extra
from geomstats_shrink._parallel import slices, thread_count, thread_map

T = TypeVar("T")
R = TypeVar("R")

_TASKS_AHEAD = 256


@dataclass(frozen=True)
class Workers:
    """Local threads, and the client of a cluster if there is one."""

    n_threads: int
    client: Any = None

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
        """Yield ``function(item)`` in order, without holding all the results."""
        if self.client is None:
            yield from thread_map(function, items, self.n_threads)
            return
        for part in slices(len(items), _TASKS_AHEAD):
            for future in self.client.map(function, items[part], pure=False):
                yield future.result()


@contextmanager
def start_workers(n_jobs: int | None, scheduler: str | None) -> Iterator[Workers]:
    """Connect to the scheduler, if one is named, and make it Dask's default."""
    n_threads = thread_count(n_jobs)
    if scheduler is None:
        yield Workers(n_threads)
        return
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(scheduler)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {scheduler} ({error}). Check the address, or "
            "drop --scheduler to run on this machine."
        ) from error
    with client:
        if not client.nthreads():
            say(f"Waiting for a worker to join {scheduler}.")
            client.wait_for_workers(1)
        yield Workers(n_threads, client)
