"""What the user asked of the method, already checked."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal


@dataclass(frozen=True)
class Settings:
    """The arguments of `fill` that reach the numerics, with their defaults resolved."""

    method: Literal["auto", "paper"] = "auto"
    theta: float | None = None
    order: int = 2
    denoise: bool = False
    seed: int = 0
    max_distance: float | None = None
    bounds: tuple[float | None, float | None] = (None, None)
    standard_error: bool = False
    robust: bool = False
    barrier: bool = False
    along: bool = False
    """Whether the steps of a series inform each other. The problem says where they lie."""
    causal: bool = False
    """Whether each step is informed by earlier steps only."""
    realizations: int | None = None
    first_member: int = 0
    """The number of the first member, for a stage that asks for the members a few at a time."""
    transform: Literal["log"] | None = None
    """Inside the stage that applies it, this says that the values are logarithms."""
    signed: bool | None = None
    """Whether the quantity can be negative, or None if only the samples can tell. `solve` takes it from the problem."""
    economical: bool = False
    """Whether kriging makes do with a quicker fit and smaller systems. `for_residual` says when that suffices."""
    search: Literal["entropy", "gradient"] = "entropy"
    """How the paper's method finds θ."""
    general_path: bool = False
    """Whether the paper's method treats 2-D points as it does other dimensions, and so bridges wide gaps linearly.
    Release 0.1.0 did that for uneven samples, and the regressors that it stored keep doing it."""
    validate: bool = True
    """False if nobody reads the report's held-out figures, which take time and do not change the estimate."""

    def for_residual(self, has_background: bool = True) -> Settings:
        """Return the settings for kriging what the background of a series leaves of a step.

        That is mostly fine detail, which economical kriging estimates as well. But denoising needs an accurate nugget,
        and without a background the residual is the field itself.
        """
        economical = has_background and not self.denoise
        return replace(self, bounds=(None, None), signed=True, economical=economical, validate=False)
