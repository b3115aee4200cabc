"""The names of flags, classes, counts and errors, which describe a measured quantity and are not one themselves."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable
from typing import Literal

from kbr_grid.cf.vocabulary.words import as_phrase, name_words

Kind = Literal["a flag", "a class", "a count", "an error"]

_FLAG_NAMES = re.compile(
    r"(.*[_ ])?([a-z]*mask|[a-z]*flags?|lsm|qc|qa|qual|qartod)(util|\d*)([_ ].*)?"
    r"|(.*_)?(quality(_level)?|reliability)|(is_?)?(land|sea|ocean|wet|valid)|land_?sea"
)
_CLASS_NAMES = re.compile(
    r"(.*_)?(type\d?|class(es|ification)?|category|status|id|code)|land_?(cover|use)|lulc|biome|region|basin|scl"
    r"|lu_index|i(vg|sl)typ|sc[tb]_dom"  # These are WRF's names.
    r"|slt|tv[lh]|ptype"  # These are ECMWF's names.
)
_COUNTED = r"(?:n?obs|observations?|samples?|pix(?:els?)?|measurements?|stations?|gauges?|retrievals?|soundings?)"
_COUNT_PHRASES = re.compile(
    rf"(?:.* )?(?:(?:n|num|nb|no|number|count)(?: of(?: \w+){{0,4}})? ?{_COUNTED}|{_COUNTED} (?:counts?|num|number))"
    r"(?: .*)?|stn|(?:n|num|no|number) ?(?:of)? ?(?:records|reports|values)|(?:obs|sample)count|row ?size"
)
_ERROR_PHRASES = re.compile(
    r"(?:.* )?(?:err(?:ors?)?|stderr|unc(?:ert)?|precision|accuracy|(?:err|error) (?:std|sd|var|variance|estimate))"
    r"|(?:.* )?uncertaint(?:y|ies)(?: .*)?|(?:sses|err) .*"
)
COUNT_AFFIXES = frozenset({"n", "count", "counts", "cnt", "num", "nobs"})
"""With another variable's name, these name the number of its samples."""

# The remaining names apply only to tables. On a grid QV is water vapour, QN a heat flux, and a standard deviation a
# field to map.
_FLAG_COLUMN_WORDS = {"qc", "qa", "qf", "qv", "qn", "qartod", "flag", "flags", "qflag", "mflag", "sflag", "attributes"}
_CLASS_COLUMN_ENDINGS = {"type", "class", "category", "status", "quality"}
_SPREAD_AFFIXES = {"std", "stdev", "stddev", "sd", "se", "sem", "sigma", "var", "variance", "err", "error"}


def is_flag_name(name: str) -> bool:
    """Tell whether a lower-case name is that of a mask or of quality flags. Units overrule this."""
    return bool(_FLAG_NAMES.fullmatch(name))


def is_class_name(name: str) -> bool:
    """Tell whether a lower-case name is that of classes, such as land cover. Units overrule this."""
    return bool(_CLASS_NAMES.fullmatch(name))


def is_count_name(name: str) -> bool:
    """Tell whether a name or a description is that of a number of observations."""
    return bool(_COUNT_PHRASES.fullmatch(as_phrase(name)))


def is_error_name(name: str) -> bool:
    """Tell whether a name is that of an error estimate."""
    return bool(_ERROR_PHRASES.fullmatch(as_phrase(name)))


def _is_about_another(words: list[str], affixes: Collection[str], plain_names: Collection[str]) -> bool:
    """Tell whether a name is another's with an affix before or after it. Alone, "SD" may be the snow's depth."""
    after = words[-1] in affixes and "".join(words[:-1]) in plain_names
    # As a prefix, "var" more often stands for "variable" than for "variance".
    before = words[0] in affixes and words[0] != "var" and "".join(words[1:]) in plain_names
    return len(words) > 1 and (after or before)


def is_plainly_categorical(column: Hashable) -> bool:
    """Tell whether a table's column is named as flags or classes beyond doubt, as "qc" is and "sea" is not."""
    words = name_words(column) or [""]
    return bool(_FLAG_COLUMN_WORDS.intersection(words)) or words[0] == "quality" or words[-1] in _CLASS_COLUMN_ENDINGS


def kind_of_column(column: Hashable, plain_names: Collection[str], has_units: bool) -> Kind | None:
    """Tell what a table's column holds if it is no quantity. `plain_names` are those of all the table's columns."""
    words = name_words(column) or [""]
    name = "_".join(words)
    plain = "".join(words)
    if _FLAG_COLUMN_WORDS.intersection(words) or words[0] == "quality":
        return "a flag"
    if words[-1] in _CLASS_COLUMN_ENDINGS or (is_class_name(name) and not has_units):
        return "a class"
    if is_flag_name(name) and not has_units:
        return "a flag"
    if is_count_name(name) or str(column) == "n" or plain == "count":
        return "a count"
    if is_error_name(name) or plain in ("std", "stdev", "stddev") or plain.endswith("standarddeviation"):
        return "an error"
    if _is_about_another(words, COUNT_AFFIXES, plain_names):
        return "a count"
    is_density = words[0] == "sigma" and words[-1] in ("t", "theta")  # The density anomaly is called sigma_t.
    return "an error" if _is_about_another(words, _SPREAD_AFFIXES, plain_names) and not is_density else None
