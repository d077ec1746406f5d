"""Simulated people with type 1 diabetes, from the model of Hovorka et al. (2004)."""

from flea_lab.simulate.cohort import SimulatedPatient, simulate_patient, write_cohort, write_patients

__all__ = ["SimulatedPatient", "simulate_patient", "write_cohort", "write_patients"]
