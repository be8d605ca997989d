"""Transforms by lanes.c, in which each SIMD lane carries another line."""
