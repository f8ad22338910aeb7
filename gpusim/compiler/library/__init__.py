"""These modules define NumPy's and SciPy's functions for traced arrays."""
