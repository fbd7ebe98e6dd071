"""What all steps of a run share: its inputs, its plan, the cache, and where the steps execute."""
