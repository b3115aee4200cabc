"""The names and units of directions. All patterns match lower-case text.

The standard names are those of CF's table, version 93, and its aliases.
"""

from __future__ import annotations

import re

STANDARD_NAMES = re.compile(
    r"(?!\w*derivative_of_|tendency_of_|probability_)\w+_(?:from|to|slope)_direction(?:_(?:at|due_to)_\w+)?"
    r"|(?:to_|from_)?direction_of_\w+|\w+_azimuth_angle|angle_of_rotation_from_\w+|phase_of_\w+"
    r"|platform_(?:course|orientation|yaw(?:_angle|_fore_\w+)?)|(?:deployment_|grid_)?longitude"
)
GRIB_SHORT_NAMES = re.compile(r"(?:\d+)?wdir|dwi|mwd[123]?|mdts|mdww|dirpw|dirsw|swdir|wvdir|dirc|diced")
"""ecCodes' names for the directions of wind, waves, swell, currents and drifting ice."""
BEARING_UNITS = re.compile(
    r"(?:deg(?:ree)?s?|°)[ _]?(?:true|t|\(?(?:clockwise[ _])?from[ _](?:true[ _])?n(?:orth)?\)?)"
)
DEGREE_UNITS = re.compile(r"deg(?:ree)?s?|°")
DEGREES_OF_ARC = re.compile(r"(?:deg(?:ree)?s?|°)(?:$|[ _(,]+(?![ckfr]$|cel|cent|kel|fahr|.*(?:-\d|/|per )))")

# These are the words by which a name or a description may indicate a direction.
DIRECTION_WORDS = re.compile(
    r"\b(?:direction|azimuth|bearing|heading|wdir|(?:wind|wave|swell|curr?|current) ?dir|wd|mwd|drct)\b"
    r"|^(?:slope )?aspect$"
)
WORDS_WITH_ANGULAR_UNITS = re.compile(r"dir\b|\bdir|\b(?:aspect|phase|pha|course|orientation|azi?|dd|dp|strike)\b")
NO_DIRECTION = re.compile(
    r"\b(?:spread\w*|spr|width|std\w*|sd|deviation|variance(?! spectral)|error|err|uncertainty|rmse?|count|flag|qc"
    r"|probability|frequency|zenith|phase angle"
    r"|components?|[xyzijuv] direction|in (?:the )?\w+ direction|flow direction)\b"
)
DIRECTION_CODES = re.compile(r"ddd|ddvec|wd\d+m?|wdf[125gim]|awdr|cog|windrichtung")
"""The codes of ICOADS, the European weather services, NASA POWER, NDBC, GHCN and ships."""
SHORT_DIRECTION_CODES = re.compile(r"dir|d|dd|[psw]wd|course")
"""These have other meanings too, so they count only if the values suit a direction."""
