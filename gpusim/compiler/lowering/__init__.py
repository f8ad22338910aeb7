"""Lowering turns a routine's array graph into loops over scalars, which back ends render."""
