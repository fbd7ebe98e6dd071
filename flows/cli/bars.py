"""Progress bars on a terminal, with the log's lines above them."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from flowrec.tasks.progress import METER, Advance

SPEED_ESTIMATE_SECONDS = 600  # the time left is estimated from the progress in this much of the recent past


class ProgressBars(logging.Handler):
    """Draws the bars, and is the log's handler too, so that a line of the log never tears a bar."""

    def __init__(self) -> None:
        super().__init__()
        self.console = Console(stderr=True, highlight=False)
        self.progress = Progress(
            BarColumn(),
            MofNCompleteColumn(),
            TextColumn("{task.description}"),
            TimeRemainingColumn(),
            TextColumn("left"),
            console=self.console,
            transient=True,
            redirect_stdout=sys.stdout.isatty(),  # results that go to a pipe or a file must stay there
            speed_estimate_period=SPEED_ESTIMATE_SECONDS,
        )

    def emit(self, record: logging.LogRecord) -> None:
        is_warning = record.levelno > logging.INFO
        self.console.out(record.getMessage(), style="yellow" if is_warning else None)

    @contextmanager
    def meter(self, description: str, total: int) -> Iterator[Advance]:
        """Shows a bar while the block runs, and gives the function that advances it. A single item gets no bar."""
        visible = total > 1
        bar = self.progress.add_task(description, total=total, visible=visible)
        if visible:
            self.progress.start()
        try:
            yield lambda: self.progress.advance(bar)
        finally:
            self.progress.remove_task(bar)
            if not self.progress.tasks:
                self.close()

    def close(self) -> None:
        """Clears the bars and shows the cursor again. A later `meter` starts them anew."""
        if self.progress.live.is_started:
            self.progress.stop()


def show_progress_as_bars() -> logging.Handler:
    """Has the pipeline show its progress as bars, and returns the handler that the log must use beside them."""
    bars = ProgressBars()
    METER.set(bars.meter)
    return bars
