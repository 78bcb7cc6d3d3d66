"""Where a scan's sound comes from, if that is beyond the view."""

from dataclasses import replace

import numpy as np

from opcorr.acoustics.files.scan import ASSUMED, ESTIMATED, Region
from opcorr.acoustics.geometry.grid import View
from opcorr.acoustics.instrument.cleaning import Cleaned, clean, outline

MOSTLY_INSIDE, FIRST_SIGNAL = 0.7, 0.03  # of the signal's energy
ROOM = 1.3  # times the distance of the farthest source from a ring's centre


def _arrivals(cleaned: Cleaned) -> tuple[np.ndarray, np.ndarray]:
    """How far sound has come at each sample, and the energy above the noise. Muted ones are NaN."""
    scan = cleaned.scan
    # Differences drop the slow drift, which comes from no source.
    energy = np.diff(scan.example / np.abs(scan.example).max(), axis=0) ** 2
    energy[scan.timing.times[1:] < cleaned.mute] = np.nan
    noise = np.nanquantile(energy.mean(axis=1), 0.2)
    return scan.timing.times[1:, None] * scan.medium.speed, energy - noise


def mean_path(cleaned: Cleaned) -> float:
    """The mean distance that the signal has come, by the record's clock."""
    travelled, energy = _arrivals(cleaned)
    return float(np.nansum(travelled * energy) / np.nansum(energy))


def with_sources_in_view(cleaned: Cleaned) -> Cleaned:
    """Widen a ring's assumed view, if early signals show sources beyond it."""
    scan, circle = cleaned.scan, cleaned.scan.detectors.circle
    is_free = scan.origins["view"] == ASSUMED and not scan.medium.shape
    if not (circle and scan.detectors.surround and is_free):
        return cleaned
    (centre, radius), (travelled, energy) = circle, _arrivals(cleaned)
    total = np.nancumsum(energy.mean(axis=1))
    farthest = radius - travelled[np.argmax(total > FIRST_SIGNAL * total[-1]), 0]
    if farthest <= scan.view.size.max() / 2 or total[-1] <= 0:
        return cleaned
    edges = np.add.outer(centre, np.array([-1, 1]) * min(radius, ROOM * farthest))
    origins = scan.origins | {"view": ESTIMATED}
    wider = replace(scan, region=Region.of(edges.ravel().tolist()), origins=origins)
    return clean(wider, cleaned.options)


def region_of_sources(cleaned: Cleaned, view: View) -> View:
    """The view, or all that the array looks at, if much of the signal comes from outside."""
    scan = cleaned.scan
    outer = view.joined(replace(scan, region=scan.stated_region).view)
    travelled, energy = _arrivals(cleaned)
    heard = []
    for region in (view, outer):
        grid = outline(region)
        nearest, farthest = np.multiply(grid.distances(scan.detectors.positions), grid.pixel)
        heard.append(np.nansum(energy, where=(travelled >= nearest) & (travelled <= farthest)))
    if heard[0] < MOSTLY_INSIDE * heard[1]:
        return outer
    # A flat layer beside the view is heard at the same times as within it, and by all detectors.
    flat = np.diff(scan.example.mean(axis=1) / np.abs(scan.example).max())[:, None] ** 2
    is_layer = np.sum(flat * np.isfinite(energy)) > (1 - MOSTLY_INSIDE) * np.nansum(energy)
    if is_layer and scan.detectors.is_straight:
        return View.of([*outer.ranges[:-1], view.ranges[-1]])
    return view
