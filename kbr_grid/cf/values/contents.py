"""Classifying variables as measured quantities, or as flags, counts and the like, which must not be interpolated."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from enum import Enum

import numpy as np
import xarray as xr

from kbr_grid.cf.labels.attributes import keyed_lists, text
from kbr_grid.cf.values.flags import has_units, holds_classes
from kbr_grid.cf.vocabulary.ancillary import COUNT_AFFIXES, is_class_name, is_count_name, is_error_name, is_flag_name
from kbr_grid.cf.vocabulary.words import as_phrase


class Content(Enum):
    """The kind of content of a variable. Each value is the phrase by which messages name that kind."""

    QUANTITY = "a quantity, but not asked for or not on a grid"
    NOT_NUMBERS = "text, times or booleans"
    GRID = "part of the grid"
    CLASSES = "a mask, flags or classes"
    COUNT = "a count of observations"
    ERROR = "an error estimate"
    ANCILLARY = "ancillary to another variable"


ABOUT_MEASUREMENTS = (Content.COUNT, Content.ERROR, Content.ANCILLARY)
"""These are numbers that describe another variable's samples. Where there was no sample, they have no value."""

_BOUNDS = re.compile(r".*_(bnds|bounds|vertices)|(bounds|vertices)_.*")
_CLASS_UNITS = re.compile(r"class(es)?|categor(y|ies|ical)|enum\w*|\(?code[ _]table.*|bit[ _]?(field|mask|flag)s?")
_CLASS_STANDARD_NAMES = re.compile(
    r".*(binary_mask|status_flag|quality_flag)|region|(area|soil|cloud)_type|land_cover(_lccs)?|sea_ice_classification"
    r"|predominant_precipitation_type_at_surface|thermodynamic_phase_of_cloud_water_particles_at_cloud_top"
)

# CF's modifiers (appendix C) and standard names.
_COUNT_STANDARD_NAMES = re.compile(r"(.* )?number_of_(missing_)?observations")
_ERROR_STANDARD_NAMES = re.compile(r".* (standard_error|detection_minimum)")

_ERROR_LONG_NAMES = re.compile(
    r"(?!.*\b(?:with|without|corrected|including)\b).*\b(?:uncertaint(?:y|ies)|standard error"
    r"|error (?:standard deviation|variance|estimate)"
    r"|(?:estimated|formal|random|mapping|measurement|analysis) error)\b.*"
)


def _holds_categories(name: str, variable: xr.Variable) -> bool:
    if holds_classes(variable) or _CLASS_STANDARD_NAMES.fullmatch(text(variable, "standard_name")):
        return True
    if _CLASS_UNITS.fullmatch(text(variable, "units").lower()):
        # WRF gives the same units to the fraction of each category, which has a dim of categories.
        return not any(str(dim).endswith("_cat") for dim in variable.dims)
    return not has_units(variable) and (is_flag_name(name) or is_class_name(name))


def holds_several_classes(name: str, variable: xr.Variable) -> bool:
    """Tell whether a variable holds classes, and is not just a mask of two."""
    if np.size(variable.attrs.get("flag_values", ())) == 2 or text(variable, "standard_name").endswith("binary_mask"):
        return False
    is_mask = is_flag_name(name.lower()) and not holds_classes(variable)
    return not is_mask and _holds_categories(name.lower(), variable)


def _own_content(name: Hashable, variable: xr.Variable) -> Content:
    """Classify a variable by its own type, name and attributes alone."""
    if variable.dtype.kind not in "fiu" or " since " in text(variable, "units"):
        return Content.NOT_NUMBERS
    if _BOUNDS.fullmatch(str(name).lower()) or text(variable, "cf_role").endswith("_connectivity"):
        return Content.GRID
    if _holds_categories(str(name).lower(), variable):
        return Content.CLASSES
    standard_name = text(variable, "standard_name")
    long_name = as_phrase(text(variable, "long_name"))
    if _COUNT_STANDARD_NAMES.fullmatch(standard_name) or is_count_name(str(name)):
        return Content.COUNT
    if _ERROR_STANDARD_NAMES.fullmatch(standard_name) or is_error_name(str(name)):
        return Content.ERROR
    if _ERROR_LONG_NAMES.fullmatch(long_name):
        return Content.ERROR
    counts = is_count_name(long_name) and not re.search(r"\b(?:by|with|from)\b.* (?:number|count)", long_name)
    return Content.COUNT if counts else Content.QUANTITY


def _of_the_grid(variables: Mapping[Hashable, xr.Variable]) -> set[Hashable]:
    """Return the variables that others name as their bounds, positions, cell sizes or projection."""
    names: set[Hashable] = set()
    for variable in variables.values():
        for key in ("bounds", "climatology", "coordinates", "cell_measures", "grid_mapping"):
            words = text(variable, key)
            names.update(*(keyed_lists(words).values() if ":" in words else [words.split()]))
    return names


def _ancillary(variables: Mapping[Hashable, xr.Variable]) -> set[Hashable]:
    """Find the variables that others name as ancillary, unless they have their own standard name or link back."""
    links = {name: text(variable, "ancillary_variables").split() for name, variable in variables.items()}
    ancillary: set[Hashable] = set()
    for name, linked in links.items():
        for other in (other for other in linked if other in variables and name not in links[other]):
            if text(variables[other], "standard_name") in ("", text(variables[name], "standard_name")):
                ancillary.add(other)
    return ancillary


def contents_of(ds: xr.Dataset) -> dict[Hashable, Content]:
    """Classify each variable, by its own labels and by what the other variables' attributes say of it."""
    of_the_grid = _of_the_grid(ds.variables)
    ancillary = _ancillary(ds.variables)
    counts = {f"{name}_{ending}" for name in ds.data_vars for ending in COUNT_AFFIXES}
    contents = {}
    for name, variable in ds.variables.items():
        content = Content.GRID if name in of_the_grid else _own_content(name, variable)
        if content is Content.QUANTITY and name in counts:
            content = Content.COUNT
        elif content is Content.QUANTITY and name in ancillary:
            content = Content.ANCILLARY
        contents[name] = content
    return contents
