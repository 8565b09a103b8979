"""A progress bar on standard error."""

import sys
import time

_WIDTH = 24


class Progress:
    """Counts work up to ``total``. ``show=None`` draws the bar only on a terminal."""

    def __init__(self, label: str, total: int, show: bool | None) -> None:
        self._label, self._total = label, total
        self._show = bool(sys.stderr and sys.stderr.isatty()) if show is None else show
        self._done, self._drawn, self._start = 0, -1, time.monotonic()

    def __enter__(self) -> "Progress":
        self.advance(0)
        return self

    def __exit__(self, *_: object) -> None:
        if self._show:
            sys.stderr.write("\n")

    def advance(self, amount: int = 1) -> None:
        """Record that ``amount`` more is done."""
        self._done += amount
        percent = 100 * self._done // self._total
        if self._show and percent != self._drawn:
            self._drawn = percent
            bar = "#" * (_WIDTH * percent // 100)
            elapsed = time.monotonic() - self._start
            line = f"\r{self._label} [{bar:<{_WIDTH}}] {percent:3d}% {elapsed:4.0f} s"
            sys.stderr.write(line)
            sys.stderr.flush()
