"""The paper's section 4: many seeded federations with exchange and without, on a cohort held in one place."""
