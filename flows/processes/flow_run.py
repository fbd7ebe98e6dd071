"""The program of one flow run that `serve` has taken: `python -m <this module> KIND RUN_ID`.

The flow is found by its kind, and never by the deployment's entrypoint. So runs that an earlier release scheduled, when
the flows' modules had other names, run like any other.
"""

import signal
import sys
import warnings
from importlib import import_module
from typing import Any
from uuid import UUID


def main(kind: str, run_id: str) -> int:
    """Runs the flow, and returns the exit code. `kind` names both its module and its function, as `nightly` does."""
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGINT, signal.default_int_handler)  # `serve` stops a run with this signal
    from prefect import get_client
    from prefect.flow_engine import run_flow

    with get_client(sync_client=True) as client:
        flow_run = client.read_flow_run(UUID(run_id))
    flow = getattr(import_module(f"flowrec.flows.{kind}"), kind)
    state: Any = run_flow(flow, flow_run, return_type="state")
    if state and state.is_completed():
        return 0
    print(state and state.message, file=sys.stderr)  # `serve` takes the last line for the cause
    return 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
