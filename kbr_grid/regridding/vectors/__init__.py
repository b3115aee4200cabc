"""Regridding the two components of a vector field together."""
