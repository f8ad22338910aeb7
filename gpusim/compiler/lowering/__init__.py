"""From a routine's array graph to loops over scalars, which each compiled back end renders."""
