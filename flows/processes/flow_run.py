"""One flow run that `serve` has taken, in a process of its own."""

import signal
import sys
import warnings
from importlib import import_module
from typing import Any
from uuid import UUID


def main(kind: str, run_id: str) -> int:
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGINT, signal.default_int_handler)
    from prefect import get_client
    from prefect.flow_engine import run_flow

    with get_client(sync_client=True) as client:
        run = client.read_flow_run(UUID(run_id))
    state: Any = run_flow(getattr(import_module(f"flowrec.flows.{kind}"), kind), run, return_type="state")
    if not state or not state.is_completed():
        print(state and state.message, file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
