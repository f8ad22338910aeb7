"""These estimators average independent samples. They are private: use the names in `gpusim`."""
