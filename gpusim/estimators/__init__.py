"""Estimators from independent samples, one to a file. Private: use the names in `gpusim`."""
