"""Fields to try the method on."""

from kbr_grid.examples.c3s import c3s_anomaly
from kbr_grid.examples.offline import convection, temperature_anomaly
from kbr_grid.examples.sea import cloudy_sea

__all__ = ["c3s_anomaly", "cloudy_sea", "convection", "temperature_anomaly"]


def __dir__() -> list[str]:
    """List the public names, without the modules that hold them."""
    return [*__all__, *(name for name in globals() if name.startswith("__"))]
