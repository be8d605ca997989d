"""Reaction-diffusion models, and stepping them in time with a TS."""
