"""Everything that a visitor can set, and the arguments of the public API that follow from it."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import param

from kbr_grid.dashboard.data.masks import NO_MASK, OBSERVED
from kbr_grid.dashboard.data.quantity import Quantity
from kbr_grid.dashboard.state.export import CONSERVATIVE, DOWNSCALE, Output
from kbr_grid.dashboard.state.slice_stack import Choices

RESULT, COMPARISON = "result", "comparison"
EXPERIMENT = ("frac", "noise", "seed")
OPTIONS = ("along", "causal", "covariates", "transform", "robust", "barrier", "denoise", "low", "high", "max_distance")
OUTPUT = ("resolution", "onto_target", "scheme", "detail", "vectors", "realizations")
"""The settings that change the result, but not the comparison of methods."""
SETTINGS = (
    *("mode", "mask", "position", "point", "box", "member", "order", "method", "all_slices"),
    *(*EXPERIMENT, *OPTIONS, *OUTPUT),
)
"""The settings that are reset for each dataset, and that the page's address keeps."""

AREA_MEMBERS = 20
"""The number of members for the error band of an area mean, unless the visitor chooses another."""
_NOT_IN_DOWNSCALE = ("along", "causal", "covariates", "robust", "barrier", "denoise", "max_distance")
_POSITIVE: dict[str, Any] = {"bounds": (0, None), "inclusive_bounds": (False, True)}


def _selector(label: str, objects: dict[str, Any] | None = None) -> Any:
    """Make a list whose options depend on the dataset."""
    objects = objects or {"None": None}
    return param.Selector(default=next(iter(objects.values())), objects=objects, check_on_set=False, label=label)


def _by_name(names: list[Hashable], none: str = "None") -> dict[str, Any]:
    return {none: None, **{str(name): name for name in names}}


class Controls(param.Parameterized):
    """The settings are named as the arguments of `fill` and `regrid`. One that does not apply is hidden and ignored."""

    quantity = param.Parameter(None, doc="The Quantity: the variable that is open.")

    mode: Any = param.Selector(default=COMPARISON, objects={"Result": RESULT, "Compare methods": COMPARISON})
    variable: Any = param.Selector(objects=[], check_on_set=False)
    mask: Any = param.Selector(default=NO_MASK, objects=[NO_MASK], check_on_set=False)
    position = param.Dict({}, doc="The index along each dim that is not horizontal.")
    point: Any = param.NumericTuple(None, length=2, allow_None=True, doc="The (x, y) that the visitor picked on a map.")

    frac = param.Number(0.25, bounds=(0.01, 1.0), step=0.01, label="frac")
    noise = param.Number(0.0, bounds=(0.0, 1.0), step=0.01, label="noise")
    seed = param.Integer(0, bounds=(0, 999_999), label="seed")
    order: Any = param.Selector(default=2, objects=[0, 1, 2])
    theta = param.Number(1.0, label="θ", **_POSITIVE)

    along = _selector("along")
    causal = param.Boolean(False, label="causal")
    covariates = _selector("covariates")
    transform: Any = param.Selector(default=None, objects={"None": None, "log": "log"}, label="transform")
    robust = param.Boolean(False, label="robust")
    barrier = param.Boolean(False, label="barrier")
    denoise = param.Boolean(False, label="denoise")
    low: Any = param.Number(None, label="bounds: low")
    high: Any = param.Number(None, label="bounds: high")
    max_distance: Any = param.Number(None, label="max_distance", **_POSITIVE)

    vectors = _selector("vectors")
    realizations: Any = param.Integer(None, bounds=(1, 1000), label="realizations")
    member = param.Integer(0, bounds=(0, None), doc="The member on show, counted from 1. 0 is the best estimate.")
    box: Any = param.NumericTuple(
        None, length=4, allow_None=True, doc="The west, east, south and north of the area mean."
    )

    resolution: Any = param.Number(None, label="resolution", **_POSITIVE)
    onto_target = _selector("Grid", {"as it is": False})
    scheme = _selector("scheme", {"default": None, CONSERVATIVE: CONSERVATIVE, DOWNSCALE: DOWNSCALE})
    detail = _selector("covariates")
    method: Any = param.Selector(
        default="paper", objects={"paper at this θ": "paper", "auto (kriging)": "auto"}, label="method"
    )

    all_slices: Any = param.Selector(default=True, objects={"All": True, "This one": False}, label="Slices")

    def offer(self, quantity: Quantity) -> None:
        """Fill the lists with the options for a variable."""
        target, parameters = quantity.opened.target, self.param
        parameters.variable.objects = quantity.variables
        parameters.mask.objects = [NO_MASK, *([] if quantity.opened.stations else [*quantity.masks, OBSERVED])]
        parameters.along.objects = _by_name(quantity.step_dims, "None: each step alone")
        parameters.covariates.objects = _by_name(quantity.covariates)
        parameters.vectors.objects = {"None: a scalar": None, **{f"{x}, {y}": (x, y) for x, y in quantity.pairs}}
        parameters.onto_target.objects = {**({target.name: True} if target else {}), "as it is": False}
        parameters.detail.objects = _by_name(target.covariates if target else [])

    def defaults_for(self, quantity: Quantity) -> dict[str, Any]:
        """Choose the settings that a variable opens with."""
        target, stations = quantity.opened.target, quantity.opened.stations
        defaults = {name: self.param[name].default for name in SETTINGS} | quantity.default_settings
        defaults["mode"] = COMPARISON if quantity.source.is_example and not target else RESULT
        if target:
            covariate = next(iter(target.covariates), None)
            defaults |= {"covariates": covariate} if stations else {"detail": covariate, "scheme": DOWNSCALE}
            defaults["onto_target"] = True
        return defaults

    def applies(self, name: str) -> bool:
        """Tell whether a setting has any effect on this variable, in this mode, beside the other settings."""
        quantity = self.quantity
        if quantity is None:
            return False
        is_result, is_grid = self.mode == RESULT, not quantity.opened.stations
        has_target = quantity.opened.target is not None
        onto_target = has_target and (self.onto_target or not is_grid)
        regrids = is_result and is_grid and (onto_target or self.resolution is not None)
        downscales = regrids and self.scheme == DOWNSCALE
        if downscales and name in _NOT_IN_DOWNSCALE:
            return False
        if name == "causal":
            return self.along is not None
        if name == "transform":
            return quantity.is_positive and not self._value("vectors")
        conditions = {
            "frac": not is_result,
            "noise": not is_result,
            "method": not is_result,
            "seed": not is_result or self.member_count,
            "mask": is_grid,
            "all_slices": quantity.step_dims,
            "along": quantity.step_dims,
            "covariates": quantity.covariates,
            "barrier": is_grid,
            "denoise": is_grid and (is_result or not self.noise),
            "vectors": is_result and quantity.pairs,
            "realizations": is_result,
            "resolution": is_result and not onto_target,
            "onto_target": is_result and is_grid and has_target,
            "scheme": regrids,
            "detail": downscales and onto_target and quantity.opened.target.covariates,
        }
        return bool(conditions.get(name, True))

    def _value(self, name: str) -> Any:
        return getattr(self, name) if self.applies(name) else self.param[name].default

    @property
    def member_count(self) -> int | None:
        """The number of members in the result. An area mean needs members for its error band."""
        return (self.realizations or (AREA_MEMBERS if self.box else None)) if self.mode == RESULT else None

    @property
    def choices(self) -> Choices:
        """The settings that apply, as the arguments of `fill`."""
        is_experiment = self.mode == COMPARISON
        return Choices(
            mask=self.mask,
            position={**dict.fromkeys(self.quantity.sizes, 0), **self.position},
            frac=round(self.frac, 4) if is_experiment else 1.0,
            noise=round(self.noise, 4) if is_experiment else 0.0,
            seed=self._value("seed"),
            bounds=(self.low, self.high),
            **{name: self._value(name) for name in OPTIONS if name not in ("low", "high")},
        )

    @property
    def output(self) -> Output:
        """The output settings, without the area, which is placed once the result's grid is known."""
        opened = self.quantity.opened
        return Output(
            onto_target=bool(opened.target and opened.stations) or self._value("onto_target"),
            realizations=self.member_count,
            **{name: self._value(name) for name in ("resolution", "scheme", "detail", "vectors")},
        )
