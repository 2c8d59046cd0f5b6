"""The units that logs name in their titles and cells: each spelling's pattern, and its factor to our own unit."""

from __future__ import annotations

import math

Units = tuple[tuple[str, float], ...]

# A spelling is matched in lower case and without spaces.
_PER_SECOND = r"(/s(ec(ond)?)?|[*·._]?s(\^?-1|⁻¹)?|ps|pers(ec(ond)?)?)"
_PER_SECOND_SQUARED = r"(/s(ec)?(\^?2|\*\*2|²|/s|s)|[*·._]?s(\^?-?2|⁻²|s)|ps2)"
_DEGREE = r"(deg(rees?)?|°)"
_STANDARD_GRAVITY = 9.80665

LENGTHS: Units = (("m|met(er|re)s?", 1.0), ("mm", 1e-3), ("cm", 0.01), ("km", 1e3), ("ft|feet", 0.3048))
SPEEDS: Units = (
    (f"m{_PER_SECOND}", 1.0),
    (f"cm{_PER_SECOND}", 0.01),
    (f"mm{_PER_SECOND}", 1e-3),
    (f"ft{_PER_SECOND}", 0.3048),
    ("km/?h|kph", 1 / 3.6),
    ("mph", 0.44704),
    ("kn|kts?|knots?", 1852 / 3600),
)
TURN_RATES: Units = (
    (f"rad(ians?)?{_PER_SECOND}", 1.0),
    (f"mrad{_PER_SECOND}", 1e-3),
    (f"{_DEGREE}{_PER_SECOND}|dps", math.pi / 180),
    (f"m{_DEGREE}{_PER_SECOND}|mdps", math.pi / 180e3),
    (f"{_DEGREE}/h", math.pi / 180 / 3600),
    ("rpm", math.pi / 30),
)
ACCELERATIONS: Units = (
    (f"m{_PER_SECOND_SQUARED}", 1.0),
    (f"cm{_PER_SECOND_SQUARED}", 0.01),
    (f"mm{_PER_SECOND_SQUARED}", 1e-3),
    (f"ft{_PER_SECOND_SQUARED}", 0.3048),
    ("g", _STANDARD_GRAVITY),
    ("mg", _STANDARD_GRAVITY / 1e3),
)
PRESSURES: Units = (("pa(scals?)?", 1.0), ("hpa|mbar", 100.0), ("kpa", 1e3), ("bar", 1e5), ("psi", 6894.757))
FIELDS: Units = (
    ("t(esla)?", 1.0),
    ("mt", 1e-3),
    ("[uµμ]t", 1e-6),
    ("nt", 1e-9),
    ("g(auss)?", 1e-4),
    ("mg(auss)?", 1e-7),
)
# Latitudes and longitudes are kept in degrees.
PLACE_ANGLES: Units = ((_DEGREE, 1.0), ("rad(ians?)?", 180 / math.pi), ("(deg)?e7|1e-7deg", 1e-7))
