"""Rare events and extreme quantiles are found in standard normal space. This is private."""
