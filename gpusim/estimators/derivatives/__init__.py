"""Derivatives of an estimate by its settings come from the same samples as the estimate."""
