"""Logs to MLflow from a second process, which loads it and builds its database while the command does its work."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

from flows import relay


@contextmanager
def deputy(config: str) -> Iterator[None]:
    with relay.start("flows.deputy", str(Path(config).absolute())) as process:
        from tasks.tracking.track import DEPUTY

        def track() -> bool | None:
            assert process.stdin
            with suppress(BrokenPipeError):
                process.stdin.write(b"1")
            return relay.hear(process).get("result")

        token = DEPUTY.set(track)
        try:
            yield
        finally:
            DEPUTY.reset(token)
            process.terminate()


def main() -> None:
    """After any fault it just ends, and the command meets that itself."""
    parent = relay.Relay()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(Exception, KeyboardInterrupt):
        from tasks.config.loading import load_config
        from tasks.tracking.connection import prepare
        from tasks.tracking.track import track

        prepare(config := load_config(parent.arguments[0]))
        for module in ("matplotlib.figure", "matplotlib.backends.backend_svg"):
            import_module(module)
        while os.read(0, 1):
            parent.send(result=track(config))
    os._exit(0)


if __name__ == "__main__":
    main()
