"""The two-group test."""
