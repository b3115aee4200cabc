"""Fields to try the method on."""

from kbr_grid.examples.offline import convection, temperature_anomaly

__all__ = ["convection", "temperature_anomaly"]
