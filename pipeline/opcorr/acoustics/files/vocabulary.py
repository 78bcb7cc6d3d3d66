"""The names that this field gives to the parts of a measurement, the likeliest first.

They are spelt as `plain` spells them, so `sampling_rate` and `SamplingRate` are one name.
"""

import re

from opcorr.io.entries import Entry
from opcorr.io.units import plain, split_unit


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


INTERVAL = _words("dt deltat timestep samplinginterval sampleinterval samplingperiod sampleperiod")
RATE = _words(
    "fs samplingrate samplerate samplingfrequency samplefrequency samplingfreq samplefreq "
    "adsamplingrate fsample fsamp fsampling"
)
START = _words("t0 tstart starttime initialtime timeoffset triggerdelay acquisitiondelay delay")
PITCH = _words(
    "pitch elementpitch sensorpitch detectorpitch elementspacing sensorspacing detectorspacing"
)
# Along a plane's rows, and from one row to the next.
COLUMN_STEP = _words("pitchx xpitch stepx xstep lateralpitch lateralstep")
ROW_STEP = _words("pitchy ypitch stepy ystep elevationpitch elevationstep")
SLICE_STEP = _words(
    "slicespacing slicestep framespacing framestep scanstep stagestep motorstep stepsize step"
)
SLICE_PLACES = _words(
    "slicepositions sliceposition framepositions frameposition stagepositions stageposition "
    "scanpositions elevations elevation ypositions ypos zpositions zpos positions position y"
)
PIXEL = _words("dx pixelsize gridspacing spacing")
SOUND_SPEED = _words("soundspeed speedofsound sos c0 c")
DENSITY = _words("density rho rho0")
# With its unit, as a plain "absorption" is more often that of light.
ABSORPTION = {"absorption": "absorption_db_cm", "absorption_power": "absorption_power"}
POSITIONS = _words(
    "detectors detectorpositions sensorpositions elementpositions detectorpos sensorpos "
    "positions geometry probegeometry elementpos stagepositions scanpositions"
)
ALONG = {
    "sensor": _words(
        "sensorx elementx xsensor stagex xstage xpositions xpos posx lateral x sensor element "
        "detector"
    ),
    "elevation": _words("sensory elementy ysensor stagey ystage ypositions ypos posy elevation y"),
}
ALONG_DEPTH = _words("sensorz elementz zsensor stagez zstage zpositions zpos posz z")
MASK = _words("sensormask mask")

DATA = _words(
    "sensordata rcvdata rf rfdata sinogram rawdata channeldata timeseries timeseriesdata padata"
)
# What a saved k-Wave workspace holds beside its data.
_OF_THE_GRID = _words(
    "p0 x y z kx ky kz k alphacoeff pfinal pmaxall pminall ux uy uz rho0sgx rho0sgy"
)
_DESCRIPTIONS = (*SOUND_SPEED[:-1], *DENSITY, *POSITIONS, "sensormask", "soundspeeddetermined")


def own_name(entry: Entry) -> str:
    """Without the groups above it, a cell's index, or the slash of a unit in brackets."""
    return re.sub(r"[{(]\d+[})]$", "", re.split(r"/(?![^(\[]*[)\]])", entry.name)[-1])


def image_rank(entry: Entry) -> int:
    """How likely an array is to be a file's image."""
    name = own_name(entry)
    return int(not (split_unit(name, _DESCRIPTIONS, "m") or split_unit(name, _DESCRIPTIONS, "m/s")))


def data_rank(entry: Entry) -> int:
    """How likely an array is to be a file's measurement."""
    name = plain(own_name(entry))
    if not image_rank(entry):
        return 0
    if name in (*_OF_THE_GRID, *MASK) and (name not in ("x", "y") or "/" in entry.name):
        return 1
    return 3 if name in DATA or plain(entry.name) == "sensordatap" else 2
