"""Fields to try the method on."""

from kbr_grid.examples.c3s import c3s_anomaly
from kbr_grid.examples.offline import convection, temperature_anomaly

__all__ = ["c3s_anomaly", "convection", "temperature_anomaly"]


def __dir__() -> list[str]:
    """The public names, without the modules that hold them."""
    return [*__all__, *(name for name in globals() if name.startswith("__"))]
