"""What a child process wrote to its log file."""

from typing import IO


def last_line(log: IO[bytes]) -> str:
    """Returns the log's last line, which after a traceback names the error."""
    log.seek(0)
    text = log.read().decode(errors="replace")
    return text.strip().rpartition("\n")[2]
