"""The units that files attach to their numbers: in an attribute, or at the end of a name."""

import re

TIME_NAMES = ("tarray", "timearray", "timeaxis", "taxis", "timevector", "times", "time", "t")
PREFIXES = {"": 1.0, "c": 1e-2, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
WORDS = {"": "", "centi": "c", "milli": "m", "micro": "u", "nano": "n", "pico": "p"}


def _prefixed(symbol: str, *words: str) -> dict[str, float]:
    units = {prefix + symbol: factor for prefix, factor in PREFIXES.items()}
    for word in words:
        for prefix, short in WORDS.items():
            units |= dict.fromkeys((prefix + word, prefix + word + "s"), PREFIXES[short])
            units[short + word] = PREFIXES[short]
    return units


# For each SI unit, the factor to it from the others, as `plain` spells them.
FACTORS = {
    "s": _prefixed("s", "sec", "second"),
    "m": _prefixed("m", "meter", "metre") | {"micron": 1e-6, "microns": 1e-6},
    "Hz": {
        "hz": 1.0,
        "khz": 1e3,
        "mhz": 1e6,
        "ghz": 1e9,
        "1s": 1.0,
        "s1": 1.0,
        "sps": 1.0,
        "msps": 1e6,
        "mss": 1e6,
    },
    "m/s": dict.fromkeys(("ms", "ms1", "mps", "mpers"), 1.0)
    | {"mmus": 1e3, "kms": 1e3, "mms": 1e-3, "cms": 1e-2},
    "kg/m³": {"kgm3": 1.0, "gcm3": 1e3, "gml": 1e3},
    "dB/cm": {"dbcm": 1.0},
}


def plain(text: str) -> str:
    """In lower case, with letters and digits only."""
    return re.sub(r"[^a-z0-9]", "", text.lower().translate(str.maketrans("µμ³", "uu3")))


def split_unit(name: str, stems: tuple[str, ...], si: str) -> tuple[int, str] | None:
    """Which of `stems` a name such as `Time (µs)` or `fs_MHz` spells, and the unit after it."""
    word = plain(name)
    if word in stems:
        return stems.index(word), ""
    # The unit must stand apart, or `cms` would be a speed and `tps` a time.
    has_parts = len(re.findall(r"[A-Zµμ]?[a-z0-9]+|[A-Z]+", name)) > 1
    for index, stem in enumerate(stems):
        unit = word.removeprefix(stem).removeprefix("in")
        if word.startswith(stem) and unit in FACTORS[si] and has_parts:
            return index, unit
    return None
