"""Markov chain samplers, one to a file. Private: use the names in `gpusim`."""
