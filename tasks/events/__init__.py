"""Network changes: the inbox, the ledger, and applying them to a forecast."""
