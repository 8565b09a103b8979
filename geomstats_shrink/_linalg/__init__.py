"""Batched linear algebra on small symmetric matrices."""
