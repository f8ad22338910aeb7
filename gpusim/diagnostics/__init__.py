"""Judging whether chains have converged. Private: `Run` holds the results."""
