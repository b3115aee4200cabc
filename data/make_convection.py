"""Make convection.nc: a solid that melts from below, over the convection cells in its own melt.

    python data/make_convection.py

A lattice Boltzmann simulation in a closed square box: D2Q9 for the flow, with Boussinesq buoyancy, and D2Q5 for the
total enthalpy, which holds the latent heat. The floor is hot, the lid is cold and the sides are insulated.
It takes a few minutes. The flow is chaotic, so a processor that rounds differently may give other details.
"""

from collections.abc import Iterator
from pathlib import Path

import numba
import numpy as np
import xarray as xr

CELLS = 240
STEPS = 56_000
RAYLEIGH = 1e7  # on the box's height, and the difference between floor and lid
VISCOSITY = DIFFUSIVITY = 0.014  # in lattice units; the Prandtl number is 1
MELTING_POINT = 0.15  # the lid is at 0 and the floor at 1
LATENT_HEAT = 0.1  # in units of temperature
FIRST_DEPTH = 0.3  # the share of the box that is liquid at the start

BUOYANCY = RAYLEIGH * VISCOSITY * DIFFUSIVITY / CELLS**3
FLOW_RATE = 1 / (3 * VISCOSITY + 0.5)
HEAT_RATE = 1 / (3 * DIFFUSIVITY + 0.5)

# The lattice's velocities. D2Q5 uses the first five.
UP = (0, 0, 1, 0, -1, 1, 1, -1, -1)
RIGHT = (0, 1, 0, -1, 0, 1, -1, -1, 1)
REVERSE = (0, 3, 4, 1, 2, 7, 8, 5, 6)
WEIGHT = (4 / 9, 1 / 9, 1 / 9, 1 / 9, 1 / 9, 1 / 36, 1 / 36, 1 / 36, 1 / 36)


@numba.njit(fastmath=True)
def step(
    flow: np.ndarray, heat: np.ndarray, next_flow: np.ndarray, next_heat: np.ndarray, temperature: np.ndarray
) -> None:
    """Stream the populations into each cell, then let them collide."""
    for row in range(CELLS):
        for column in range(CELLS):
            f, g = next_flow[row, column], next_heat[row, column]
            density = u = v = enthalpy = 0.0
            for k in range(9):
                j, i = row - UP[k], column - RIGHT[k]
                inside = 0 <= j < CELLS and 0 <= i < CELLS
                f[k] = flow[j, i, k] if inside else flow[row, column, REVERSE[k]]
                density += f[k]
                u += f[k] * RIGHT[k]
                v += f[k] * UP[k]
                if k < 5:
                    g[k] = heat[j, i, k] if inside else heat[row, column, REVERSE[k]]
                    if j < 0 or j == CELLS:  # anti-bounce-back holds the floor at 1 and the lid at 0
                        g[k] = (1 / 3 if j < 0 else 0.0) - g[k]
                    enthalpy += g[k]

            liquid = min(max((enthalpy - MELTING_POINT) / LATENT_HEAT, 0.0), 1.0)
            t = temperature[row, column] = enthalpy - liquid * LATENT_HEAT
            force = liquid * BUOYANCY * (t - 0.5)
            u, v = liquid * u / density, liquid * (v / density + force / 2)

            for k in range(9):  # a cell's solid share is brought to rest
                along = 3 * (RIGHT[k] * u + UP[k] * v)
                balance = WEIGHT[k] * density * (1 + along + along**2 / 2 - 1.5 * (u * u + v * v))
                push = (1 - FLOW_RATE / 2) * 3 * WEIGHT[k] * UP[k] * force
                f[k] = balance + liquid * (1 - FLOW_RATE) * (f[k] - balance) + push
            g[0] += HEAT_RATE * (enthalpy - 2 * t / 3 - g[0])  # the latent heat rests: only temperature moves
            for k in range(1, 5):
                g[k] += HEAT_RATE * (t / 6 * (1 + 3 * (RIGHT[k] * u + UP[k] * v)) - g[k])


def simulate() -> Iterator[np.ndarray]:
    """The temperature after each step, from a shallow melt at rest with a little seeded noise."""
    height = (np.arange(CELLS)[:, None] + 0.5) / CELLS
    liquid = height < FIRST_DEPTH
    temperature = np.interp(height, [0, FIRST_DEPTH, 1], [1, MELTING_POINT, 0])
    temperature = temperature + liquid * np.random.default_rng(3).uniform(0, 0.05, (CELLS, CELLS))
    flow = np.tile(WEIGHT, (CELLS, CELLS, 1))
    heat = temperature[..., None] * np.array([2, 1, 1, 1, 1]) / 6
    heat[..., 0] += liquid * LATENT_HEAT
    next_flow, next_heat = np.empty_like(flow), np.empty_like(heat)
    while True:
        step(flow, heat, next_flow, next_heat, temperature)
        flow, heat, next_flow, next_heat = next_flow, next_heat, flow, heat
        yield temperature


def describe(temperature: np.ndarray) -> xr.Dataset:
    """The snapshot with its CF metadata."""
    centres = (np.arange(CELLS) + 0.5) / CELLS
    meaning = f"0 at the lid, {MELTING_POINT} at the melting point and 1 at the floor"
    attrs = {"long_name": "temperature", "units": "1", "comment": meaning}
    return xr.Dataset(
        {"temperature": (("y", "x"), temperature.astype(np.float32), attrs)},
        coords={
            "y": ("y", centres, {"long_name": "height, in box sides", "units": "1", "axis": "Y"}),
            "x": ("x", centres, {"long_name": "width, in box sides", "units": "1", "axis": "X"}),
        },
        attrs={
            "Conventions": "CF-1.8",
            "title": "A solid melting over convection cells (simulation)",
            "source": f"lattice Boltzmann simulation (D2Q9 flow, D2Q5 enthalpy), Ra {RAYLEIGH:.0e}, Pr 1",
            "history": f"made by data/make_convection.py of kbr-grid, in {STEPS} steps",
        },
    )


if __name__ == "__main__":
    run = simulate()
    for _ in range(STEPS):
        snapshot = next(run)
    encoding = {"temperature": {"zlib": True, "shuffle": True}, "y": {"_FillValue": None}, "x": {"_FillValue": None}}
    describe(snapshot).to_netcdf(Path(__file__).with_name("convection.nc"), encoding=encoding)
