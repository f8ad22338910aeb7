"""Every method builds its result from these parts."""
