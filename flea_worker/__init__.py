"""The worker: readers, signals, the evolution engine, the node and the patient's report."""
