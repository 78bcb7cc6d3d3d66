"""One scan, saved in a random one of the ways that people save theirs.

`python saved_scans.py FOLDER FIRST COUNT` also damages each file, and reads it under a 2 GB cap.
"""

import faulthandler
import logging
import resource
import sys
import warnings
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import tifffile
import xarray
import zarr

import opcorr
from helpers import TROUBLES, write_ipasc

CLEAN = dict(np.load(TROUBLES / "clean.npz"))
DATA, DX, DT, SPEED = CLEAN["data"][4:], *(float(CLEAN[k]) for k in ("dx", "dt", "sound_speed"))
T0 = 4 * DT
TIMES, PLACES = T0 + DT * np.arange(len(DATA)), DX * np.arange(DATA.shape[1])
GEOMETRY = {"dx": DX, "dt": DT, "t0": T0, "sound_speed": SPEED}
QUICK = {"operator": "accurate", "steps": 25}

# Each way to state a quantity, as {name: value}. Names with a unit hold values in that unit.
SAMPLING = [
    {"dt": DT, "t0": T0},
    {"fs": 1 / DT, "t_start": T0},
    {"SamplingRate": 1 / DT, "delay_us": T0 * 1e6},
    {"fs_MHz": 1e-6 / DT, "t0_ns": T0 * 1e9},
    {"t_array": TIMES},
    {"time_us": TIMES * 1e6},
    {"time": TIMES, "sampling_frequency": 1 / DT},
]
SPACING = [
    {"dx": DX},
    {"pitch": DX},
    {"dx": DX, "dy": DX},
    {"element_pitch_mm": DX * 1e3},
    {"sensor_x": PLACES},
]
MEDIUM = [{"sound_speed": SPEED}, {"c0": SPEED}, {"SpeedOfSound": SPEED}, {"sos": SPEED}]
# These name no unit and are not in SI: the right answer is a message.
AMBIGUOUS = [{"fs": 1e-6 / DT}, {"dx": DX * 1e3}, {"sound_speed": SPEED / 1e3}, {"t0": 4.0}]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def nested(flat):
    tree = {}
    for path, value in flat.items():
        *groups, name = path.split("/")
        branch = tree
        for group in groups:
            branch = branch.setdefault(group, {})
        branch[name] = value
    return tree


def _npz(path, name, data, stated, rng):
    pick(rng, [np.savez, np.savez_compressed])(path, **{name: data}, **stated)


def _mat(path, name, data, stated, rng):
    if rng.random() < 0.3:
        data, cell = np.empty((1, 1), object), data
        data[0, 0] = cell
    scipy.io.savemat(
        path, nested({name: data, "note": "a string", **stated}), do_compression=rng.random() < 0.5
    )


def _hdf5(path, name, data, stated, rng):
    matlab = path.suffix == ".mat"
    with h5py.File(path, "w", userblock_size=512 * matlab) as file:
        array = file.create_dataset(
            name, data=data.T if matlab else data, compression=pick(rng, [None, "gzip"])
        )
        for key, value in stated.items():
            if matlab or rng.random() < 0.5:
                file[key] = np.atleast_2d(value) if matlab else value
            else:
                pick(rng, [file, array, array.parent]).attrs[key.split("/")[-1]] = value
    if matlab:
        with path.open("r+b") as raw:
            raw.write(b"MATLAB 7.3 MAT-file")


def _zarr(path, name, data, stated, rng):
    group = zarr.open_group(path, mode="w", zarr_format=pick(rng, [2, 3]))
    group.create_array(name, data=data.astype(data.dtype.newbyteorder("=")))
    group.attrs.update(nested({key: np.asarray(value).tolist() for key, value in stated.items()}))


def _labelled(path, data, flipped, rng):
    time, sensor = pick(rng, ["t", "time", "sample"]), pick(rng, ["element", "channel", "x"])
    seconds, metres = (
        pick(rng, [("s", 1), ("us", 1e6), ("ns", 1e9)]),
        pick(rng, [("m", 1), ("mm", 1e3)]),
    )
    coordinates = {
        time: (time, TIMES * seconds[1], {"units": seconds[0]}),
        sensor: (sensor, PLACES * metres[1], {"units": metres[0]}),
    }
    dimensions = (sensor, time) if flipped else (time, sensor)
    dataset = xarray.Dataset({"p": (dimensions, data)}, coordinates, {"speed_of_sound": SPEED})
    packed = {"dtype": "i2", "scale_factor": 2e-5, "add_offset": 0.1, "_FillValue": -32768}
    with warnings.catch_warnings(action="ignore"):
        dataset.to_zarr(
            path, zarr_format=pick(rng, [2, 3]), encoding={"p": pick(rng, [{}, packed])}
        )


def _text(path, data, rng):
    label, factor = pick(
        rng, [("time_us", 1e6), ("Time (ns)", 1e9), ("t [s]", 1), ("time/µs", 1e6)]
    )
    delimiter = pick(rng, [",", ";", "\t"])
    heading = delimiter.join([label, *(f"ch{n}" for n in range(data.shape[1]))])
    title = f"# pitch = {DX * 1e3} mm\n# speed of sound: {SPEED} m/s\n{heading}"
    table = np.column_stack([TIMES * factor, data])
    np.savetxt(path, table, "%.7g", delimiter, header=title, comments="", encoding="utf-8")


def save(folder, seed):
    """The file, the options that it needs, the scale of its data, and whether it is ambiguous."""
    rng = np.random.default_rng(seed)
    kind = pick(
        rng,
        ["npz", "mat", "v73.mat", "h5", "zarr", "xarray.zarr", "csv", "npy", "tif", "ipasc.hdf5"],
    )
    path, flipped = Path(folder, f"{seed}.{kind}"), rng.random() < 0.4 and kind != "csv"
    dtype = np.dtype(pick(rng, ["f4", "f8", ">f4", "i2", ">i4"]))
    scale = 1e5 if dtype.kind == "i" else pick(rng, [1.0, 1e-9, 1e12])
    data = np.rint(scale * DATA) if dtype.kind == "i" else scale * DATA
    data = (data.T if flipped else data).astype(dtype, order=pick(rng, "CF"))
    options = {"axes": "sensor,time"} if flipped else {}
    if kind == "xarray.zarr":
        _labelled(path, DATA.T if flipped else DATA, flipped, rng)
        return path, {}, 1.0, False
    if kind == "ipasc.hdf5":
        positions = np.column_stack([PLACES, 0 * PLACES, 0 * PLACES])
        write_ipasc(path, (data if flipped else data.T)[..., None, None], positions, 1 / DT, SPEED)
        return path, {"t0": T0}, scale, False
    if kind == "csv":
        _text(path, data, rng)
        return path, {}, scale, False
    if kind in ("npy", "tif"):
        np.save(path, data) if kind == "npy" else tifffile.imwrite(
            path, data, compression=pick(rng, [None, "lzw"])
        )
        return path, options | GEOMETRY, scale, False
    stated = {}
    for ways in (SAMPLING, SPACING, MEDIUM):
        group = pick(rng, ["", "kgrid/", "meta/acquisition/"]) * (kind != "npz")
        stated |= {group + name: value for name, value in pick(rng, ways).items()}
    if ambiguous := rng.random() < 0.15:
        stated = GEOMETRY | pick(rng, AMBIGUOUS)
    name = pick(rng, ["", "run/", "run/first/"]) * (kind != "npz") + pick(
        rng, ["p", "rf", "sensor_data", "y"]
    )
    writer = {"npz": _npz, "mat": _mat, "v73.mat": _hdf5, "h5": _hdf5, "zarr": _zarr}[kind]
    writer(path, name, data, stated, rng)
    return path, options, scale, ambiguous


def damage(path, rng):
    if path.is_dir():
        path = pick(rng, sorted(file for file in path.rglob("*") if file.is_file()))
    raw = np.frombuffer(path.read_bytes(), np.uint8).copy()
    if rng.random() < 0.3:
        raw = raw[: rng.integers(len(raw))]
    else:  # mostly where the headers are
        reach = pick(rng, [min(len(raw), 400), min(len(raw), 3000), len(raw)])
        places = rng.integers(reach, size=pick(rng, [1, 3, 20]))
        raw[places * pick(rng, [1, 1, -1])] = pick(
            rng, [0, 255, rng.integers(256, size=len(places))]
        )
    path.write_bytes(raw.tobytes())


def main(folder, first, count):
    resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
    logging.disable()
    for seed in range(first, first + count):
        path, options, _, _ = save(folder, seed)
        damage(path, np.random.default_rng([seed, 1]))
        print(path.name, end=" ", flush=True)
        faulthandler.dump_traceback_later(60, exit=True)
        try:
            assert np.isfinite(opcorr.reconstruct(path, **QUICK, **options).image).all()
            print("read", flush=True)
        except opcorr.InputError as error:
            assert len(str(error)) > 20
            print("refused", flush=True)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
