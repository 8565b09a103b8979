"""The entry point: run a command, and turn whatever stops it into one line."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from geomstats_shrink._cli.arguments import PROGRAM, parse
from geomstats_shrink._cli.messages import one_line, printable

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status."""
    options = parse(list(sys.argv[1:] if argv is None else argv))
    try:
        with _terminate_like_interrupt():
            with _uncollected() if argv is None else nullcontext():
                from geomstats_shrink._cli.jobs import execute
                from geomstats_shrink._cli.report.page import REPORT
            outcome = execute(options)
    except KeyboardInterrupt:
        print(f"{PROGRAM}: interrupted; nothing was written.", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if options.debug:
            raise
        print(f"{PROGRAM}: error: {_explain(error, options.argv)}", file=sys.stderr)
        return 1
    if not options.quiet:
        print(printable(f"{outcome} See {os.path.join(options.output, REPORT)}"))
    return 0


@contextmanager
def _uncollected() -> Iterator[None]:
    """Spare the collector what is made here. That suits a process that is all ours."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _explain(error: Exception, typed: Sequence[str]) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Use a tighter --mask, or a cluster with --scheduler."
    if isinstance(error, ValueError | OSError | ImportError):
        return one_line(error, typed)
    cause = one_line(error, typed)
    return f"Unexpected {type(error).__name__}: {cause} (--debug shows where)"


@contextmanager
def _terminate_like_interrupt() -> Iterator[None]:
    """Let a job that is cancelled by ``kill`` or a batch system clean up too."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
