"""The entry point: run a command, and turn whatever stops it into one line."""

import gc
import os
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from geomstats_shrink._cli import atlas, compare, demo
from geomstats_shrink._cli.arguments import PROGRAM, parse
from geomstats_shrink._cli.messages import (
    collected_warnings,
    one_line,
    printable,
    speaking,
)
from geomstats_shrink._cli.output import output_folder
from geomstats_shrink._cli.report.page import REPORT
from geomstats_shrink._cli.run import Run

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status."""
    if argv is None:
        argv = sys.argv[1:]
        gc.freeze()  # the process is ours, so the collector need not visit the imports
    options = parse(list(argv))
    try:
        with _terminate_like_interrupt():
            outcome = _execute(options)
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


def _execute(options: Namespace) -> str:
    with (
        speaking(options.quiet),
        collected_warnings(options.argv) as warnings,
        output_folder(options.output, options.overwrite) as folder,
    ):
        if options.command == "demo":
            return demo.run(folder, lambda argv: _execute(parse([*argv, "--quiet"])))
        with Run(options, folder, warnings) as job:
            return (atlas if options.command == "atlas" else compare).run(job)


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
