"""The master: enrolment, rounds, the durable store, the matrix and the federation's report."""
