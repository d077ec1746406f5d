"""Formulas, and the grammars and derivations that build them."""
