"""The numerical core. It sees arrays only: ids stop at `flowrec.reconciliation`."""
