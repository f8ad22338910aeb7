"""These ways of reducing variance beat an average of independent draws."""
