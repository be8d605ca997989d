"""Grids, and the fields that live on them."""
