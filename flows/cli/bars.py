"""Progress bars on a terminal, with the log's lines above them."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from flowrec.tasks.progress import METER, Advance


class Bars(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.console = Console(stderr=True, highlight=False)
        columns = (
            BarColumn(),
            MofNCompleteColumn(),
            TextColumn("{task.description}"),
            TimeRemainingColumn(),
            TextColumn("left"),
        )
        self.progress = Progress(
            *columns,
            console=self.console,
            transient=True,
            redirect_stdout=sys.stdout.isatty(),
            speed_estimate_period=600,
        )

    def emit(self, record: logging.LogRecord) -> None:
        self.console.out(record.getMessage(), style="yellow" if record.levelno > logging.INFO else None)

    @contextmanager
    def meter(self, what: str, total: int) -> Iterator[Advance]:
        bar = self.progress.add_task(what, total=total, visible=total > 1)
        if total > 1:
            self.progress.start()
        try:
            yield lambda: self.progress.advance(bar)
        finally:
            self.progress.remove_task(bar)
            if not self.progress.tasks:
                self.close()

    def close(self) -> None:
        if self.progress.live.is_started:
            self.progress.stop()


def on_terminal() -> logging.Handler:
    METER.set((bars := Bars()).meter)
    return bars
