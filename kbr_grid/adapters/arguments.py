"""Checks of the arguments that `fill` and its relatives share."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, TypeVar

import numpy as np

from kbr_grid.core.errors import Argument, InputError
from kbr_grid.methods.settings import Settings

T = TypeVar("T")
Bounds = tuple[float | None, float | None]


@dataclass(frozen=True)
class Degradation:
    """How to thin a field out and add noise to it."""

    frac: float = 1.0
    noise: float = 0.0
    seed: int = 0

    def __bool__(self) -> bool:
        return self.frac < 1 or self.noise > 0


def _unwrap_scalar(value: Any) -> Any:
    """Convert a 0-d array, such as a θ read from an earlier result, to its one value."""
    return np.asarray(value).item() if getattr(value, "shape", None) == () else value


def _number(name: str, value: Any, meaning: str) -> float:
    value = _unwrap_scalar(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        shown = f"{type(value).__name__} of shape {value.shape}" if hasattr(value, "shape") else repr(value)
        raise TypeError(f"{name} must be one number, {meaning}; got {shown}.")
    return float(value)


def checked_switch(name: str, value: Any) -> bool:
    if _unwrap_scalar(value) not in (True, False):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def checked_frac(value: Any) -> float:
    meaning = "the fraction of cells to keep, above 0 and at most 1"
    frac = _number("frac", value, meaning)
    if not 0 < frac <= 1:
        aim, meant = (f"For {frac:g}%", frac / 100) if 1 < frac <= 100 else ("To keep all", 1.0)
        raise InputError(f"frac is {meaning}; got {frac:g}. {aim}, pass ", Argument("frac", meant), ".")
    return frac


def checked_noise(value: Any) -> float:
    meaning = "the relative size of the noise to add, 0 or more"
    noise = _number("noise", value, meaning)
    if not 0 <= noise < math.inf:
        raise InputError(f"noise is {meaning}; got {noise:g}. For 35%, pass ", Argument("noise", 0.35), ".")
    return noise


def checked_seed(value: Any) -> int:
    seed = _unwrap_scalar(value)
    if isinstance(seed, bool) or not isinstance(seed, Integral):
        raise TypeError(f"seed must be an integer, such as seed=0; got {value!r}.")
    return int(seed)


def checked_theta(value: Any) -> float:
    meaning = "the kernel's variance, above 0 (km² on the sphere, else the coordinates' units squared)"
    theta = _number("theta", value, meaning)
    if not 0 < theta < math.inf:
        raise ValueError(f"theta is {meaning}; got {theta:g}. Leave it out to have it chosen.")
    return theta


def checked_order(value: Any) -> int:
    order = _unwrap_scalar(value)
    if isinstance(order, bool) or not isinstance(order, Real) or order not in (0, 1, 2):
        raise ValueError(f"order is the highest moment matched: 0, 1 or 2; got {value!r}.")
    return int(float(order))


def checked_max_distance(value: Any) -> float | None:
    if value is None:
        return None
    meaning = "a distance above 0 (km on the sphere, else the coordinates' units)"
    distance = _number("max_distance", value, meaning)
    if not distance > 0:
        raise InputError(f"max_distance is {meaning}; got {distance:g}. Leave it out to fill every gap.")
    return distance if distance < math.inf else None


def checked_bounds(value: Any) -> Bounds:
    if value is None:
        return None, None
    pair = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else []
    if len(pair) != 2:
        raise ValueError(f"bounds must be (low, high), such as bounds=(0, None) or bounds=(0, 100); got {value!r}.")
    low, high = (
        default if end is None else _number("Each end of bounds", end, "or None")
        for end, default in zip(pair, (-math.inf, math.inf), strict=True)
    )
    if not low <= high or low == math.inf or high == -math.inf:
        raise ValueError(f"bounds must be (low, high) with low at most high, or None for no limit; got {value!r}.")
    return low if low > -math.inf else None, high if high < math.inf else None


def checked_circular(value: Any) -> float | None:
    """Check `circular`. It is an angle's period, False for no angle, or None to go by the standard name."""
    if value is None or value is False:
        return value
    meaning = "the period of the angle, above 0, such as 360"
    period = _number("circular", value, meaning)
    if not 0 < period < math.inf:
        raise InputError(
            f"circular is {meaning}; got {period:g}. For no angle, pass ", Argument("circular", False), "."
        )
    return period


def checked_realizations(value: Any) -> int | None:
    count = _unwrap_scalar(value)
    if count is not None and (isinstance(count, bool) or not isinstance(count, Integral) or count < 1):
        raise InputError(
            Argument("realizations"),
            f" is the number of equally likely fields, a positive whole number; got {value!r}. Pass, for example, ",
            Argument("realizations", 20),
            ", or leave it out to get the best estimate.",
        )
    return None if count is None else int(count)


def checked_transform(value: Any) -> Literal["log"] | None:
    if value is not None and not (isinstance(value, str) and value == "log"):
        raise InputError(
            Argument("transform", choices=("log",)),
            f' must be "log"; got {value!r}. Leave it out to model the values themselves.',
        )
    return None if value is None else "log"


def one_or_many(name: str, value: Any, check: Callable[[Any], T]) -> tuple[list[T], bool]:
    """Check the values of an argument that may be a list. Return them as a list, and whether it was one."""
    value = _unwrap_scalar(value)
    if isinstance(value, str) or not isinstance(value, Iterable):
        return [check(value)], False
    values = list(dict.fromkeys(check(item) for item in value))
    if not values:
        raise ValueError(f"{name} is an empty list. Give at least one value, or leave it out.")
    return values, True


def checked_degradation(frac: Any = 1.0, noise: Any = 0.0, seed: Any = 0) -> Degradation:
    """Check `frac`, `noise` and `seed`."""
    return Degradation(checked_frac(frac), checked_noise(noise), checked_seed(seed))


def checked_settings(
    *,
    method: Any = None,
    theta: Any = None,
    order: Any = None,
    denoise: Any = None,
    noise: float = 0.0,
    seed: Any = 0,
    max_distance: Any = None,
    bounds: Any = None,
    standard_error: Any = False,
    robust: Any = False,
    barrier: Any = False,
    realizations: Any = None,
    transform: Any = None,
) -> Settings:
    """Check the arguments that reach the numerics, and resolve their defaults."""
    if method not in (None, "auto", "paper"):
        raise ValueError(f'method must be "auto" or "paper"; got {method!r}.')
    given = [name for name, value in (("theta", theta), ("order", order)) if value is not None]
    if method == "auto" and given:
        names = " and ".join(given)
        raise InputError(
            Argument("method", "auto"),
            f" chooses {names} itself. Leave {names} out, or pass ",
            Argument("method", "paper"),
            ".",
        )
    return Settings(
        method="paper" if given or method == "paper" else "auto",
        theta=None if theta is None else checked_theta(theta),
        order=2 if order is None else checked_order(order),
        denoise=noise > 0 if denoise is None else checked_switch("denoise", denoise),
        seed=checked_seed(seed),
        max_distance=checked_max_distance(max_distance),
        bounds=checked_bounds(bounds),
        standard_error=checked_switch("standard_error", standard_error),
        robust=checked_switch("robust", robust),
        barrier=checked_switch("barrier", barrier),
        realizations=checked_realizations(realizations),
        transform=checked_transform(transform),
    )
