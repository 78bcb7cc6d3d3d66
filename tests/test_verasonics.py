"""Verasonics workspaces: wiring, sequences, apertures, the ring buffer, gains and curved probes."""

import h5py
import numpy as np
import pytest
import scipy.io
from scipy.interpolate import pchip_interpolate

import opcorr
from scanners import RATE, on_spheres, record
from test_layouts import LAYOUTS, LINE, RECORD
from test_tool_files import is_as_written, scan_of

ON, OFF = {"Apod": np.ones(16)}, {"Apod": np.zeros(16)}


def structs(items):
    names = list(dict.fromkeys(name for item in items for name in item))
    rows = [tuple(item.get(name, np.zeros(0)) for name in names) for item in items]
    return np.array(rows, [(name, object) for name in names])


def receive(index, samples=40, **more):
    rows = {"startSample": 1 + samples * index, "endSample": samples * (index + 1)}
    return rows | {"decimSampleRate": 20.0, "acqNum": index + 1} | more


def saved(folder, data, receives, trans=(), **more):
    trans = {"units": "mm", "frequency": 5.0, "ElementPos": 1e3 * LINE} | dict(trans)
    more["Resource"] = {"Parameters": {"speedOfSound": 1500.0}} | more.get("Resource", {})
    more = {name: structs(v) if isinstance(v, list) else v for name, v in more.items()}
    scipy.io.savemat(
        folder / "a.mat", {"RcvData": data, "Trans": trans, "Receive": structs(receives)} | more
    )
    return folder / "a.mat"


def strengths(path):
    return [np.median(frame / RECORD).round(6) for frame in scan_of(path).frames]


@pytest.mark.parametrize("stated", ["Connector", "adapter", "HVMux"])
def test_elements_are_followed_through_plug_and_adapter(tmp_path, stated):
    rng = np.random.default_rng(1)
    plug, adapter = rng.permutation(16), rng.permutation(24)
    buffer = np.zeros((40, 24))
    buffer[:, adapter[plug]] = RECORD
    used = np.arange(16) != 5 if stated != "HVMux" else np.arange(16) >= 4
    trans, more = {"ConnectorES": (plug + 1.0) * used}, {}
    if stated == "adapter":
        more["UTA"] = {"TransConnector": adapter + 1.0}
    else:
        trans["Connector"] = (adapter[plug] + 1.0) * (used | (stated == "HVMux"))
    if stated == "HVMux":
        trans["HVMux"] = {"Aperture": trans["Connector"][:, None] * np.c_[used[::-1], used]}
    scan = scan_of(
        saved(tmp_path, buffer, [receive(0, aperture=1 + ("HVMux" in trans))], trans, **more)
    )
    assert len(scan.detectors) == used.sum()
    assert is_as_written(scan, RECORD[:, used], LINE[used, ::2])


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        ({"Event": [{"tx": 2, "rcv": 1}, {"tx": 1, "rcv": 2}, {"tx": 2, "rcv": 3}]}, [1, 3]),
        ({"Event": [{"tx": 1, "rcv": 1}, {"tx": 0, "rcv": 0}, {"tx": 0, "rcv": 2}]}, [2]),
        ({"TX": [ON, ON, OFF]}, [3]),
        ({"TX": [OFF]}, [1, 2, 3]),
        ({"TX": [ON]}, "transmits in every"),
        ({}, "only Event"),
    ],
)
def test_only_silent_acquisitions_are_taken(tmp_path, caplog, more, expected):
    data = np.vstack([RECORD, 2 * RECORD, 3 * RECORD])
    path = saved(tmp_path, data, list(map(receive, range(3))), **{"TX": [ON, OFF]} | more)
    if expected == "only Event":
        with pytest.raises(opcorr.InputError, match=expected):
            scan_of(path)
    elif isinstance(expected, str):
        assert strengths(path) == [1, 2, 3] and expected in caplog.text
    else:
        assert strengths(path) == expected and "warning" not in caplog.text


def test_acquisitions_without_their_rows_are_refused(tmp_path):
    receives = [{"acqNum": n, "decimSampleRate": 20.0} for n in (1, 2)]
    with pytest.raises(opcorr.InputError, match="startSample and endSample must mark"):
        scan_of(saved(tmp_path, np.vstack([RECORD] * 2), receives))


def test_the_photoacoustic_buffer_is_chosen(tmp_path):
    buffers = np.empty(2, object)
    buffers[:] = [np.vstack([RECORD] * 2), 2 * RECORD]
    events = [{"tx": 1, "rcv": 1}, {"tx": 2, "rcv": 2}]
    receives = [receive(0, 80, bufnum=1), receive(0, bufnum=2)]
    assert strengths(saved(tmp_path, buffers, receives, TX=[ON, OFF], Event=events)) == [2]


def test_version_7_3_keeps_each_field_as_references(tmp_path):
    source = scipy.io.loadmat(LAYOUTS / "verasonics_sequence.mat", simplify_cells=True)

    def store(group, name, value):
        if isinstance(value, dict):
            for key, part in value.items():
                store(group.require_group(name), key, part)
        elif isinstance(value, list):
            for key in value[0]:
                links = [store(refs, str(len(refs)), item[key]).ref for item in value]
                group.require_group(name).create_dataset(key, data=[links], dtype=h5py.ref_dtype)
        else:
            is_text = isinstance(value, str)
            group[name] = np.atleast_2d(list(map(ord, value)) if is_text else value).T
            group[name].attrs["MATLAB_class"] = "char" if is_text else "double"
            return group[name]

    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        refs = file.create_group("#refs#")
        for name in ("RcvData", "Trans", "Receive", "TX", "Event", "Resource"):
            store(file, name, source[name])
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    expected = list(scan_of(LAYOUTS / "verasonics_sequence.mat").frames)
    assert np.shape(expected) == (4, 128, 32) and np.array_equal(
        list(scan_of(path).frames), expected
    )


@pytest.mark.parametrize("how", ["HVMux", "Apod", "accumulated"])
def test_apertures_are_joined_into_one_frame(tmp_path, how):
    """Twelve channels serve sixteen elements, and the second aperture has half the weight."""
    channels, apertures = np.arange(16) % 12, np.c_[np.arange(16) < 12, np.arange(16) >= 4]
    data, receives = np.zeros((2, 40, 12)), []
    for index, used in enumerate(apertures.T):
        data[index][:, channels[used]] = RECORD[:, used] / (1 + index)
        apod = (used[used] if how == "HVMux" else used) / (1 + index)
        receives.append(receive(index, Apod=apod, aperture=1 + index * (how == "HVMux")))
    trans = {"Connector": channels + 1}
    trans |= {"HVMux": {"Aperture": (channels + 1)[:, None] * apertures}} if how == "HVMux" else {}
    if how == "accumulated":
        data[1] *= 2
        receives.append(receives[1] | {"mode": 1})
    scan = scan_of(saved(tmp_path, np.vstack(data), receives, trans))
    assert len(scan.frames) == 1 and len(scan.detectors) == 16
    assert is_as_written(scan, RECORD, LINE[:, ::2])
    with pytest.raises(opcorr.InputError, match="some apertures are used more often"):
        scan_of(
            saved(
                tmp_path, np.vstack([*data, data[0]]), [*receives, receives[0] | receive(2)], trans
            )
        )


@pytest.mark.parametrize(
    ("held", "last", "expected"),
    [([5, 6, 3, 4], 2, [3, 4, 5, 6]), ([1, 2, 0, 0], 2, [1, 2]), ([1, 2, 3, 4], 4, [1, 2, 3, 4])],
)
def test_the_ring_buffer_ends_with_its_last_frame(tmp_path, held, last, expected):
    receives = [receive(0, framenum=n + 1) for n in range(4)]
    ring = {"RcvBuffer": {"numFrames": 4, "lastFrame": last}}
    assert strengths(saved(tmp_path, RECORD[..., None] * held, receives, Resource=ring)) == expected


@pytest.mark.parametrize("order", [(0, 1), (1, 0), (0, 0)])
def test_interleaved_halves_are_joined_or_refused(tmp_path, order):
    whole = np.load(LAYOUTS / "clean_line.npz")["data"][:, :16]
    receives = [receive(n, 70, sampleMode="NS200BWI", samplesPerWave=2) for n in range(2)]
    path = saved(tmp_path, np.vstack([whole[n::2] for n in order]), receives)
    if order == (0, 0):
        with pytest.raises(opcorr.InputError, match="NS200BWI interleaves"):
            scan_of(path)
        return
    scan = scan_of(path)
    assert is_as_written(scan, whole, LINE[:, ::2]) and (scan.timing.dt, scan.timing.t0) == (
        5e-8,
        0,
    )


@pytest.mark.parametrize("stated", ["Waveform", "CntrlPts"])
def test_the_time_gain_is_undone(tmp_path, stated):
    """Its counts span 40 dB, and lie 800 ns apart from the start of the event."""
    points = np.array([0, 200, 500, 600, 800, 900, 1000, 1023.0])
    waveform = pchip_interpolate(2 * np.arange(8), points, np.arange(512).clip(max=14))
    counts = np.interp(2e-6 + 5e-8 * np.arange(40), 8e-7 * np.arange(512), waveform)
    curve = {"Waveform": waveform} if stated == "Waveform" else {"CntrlPts": points, "rangeMax": 28}
    data, receives = RECORD * 100 ** (counts[:, None] / 1023), [receive(0, TGC=2, startDepth=5)]
    scan = scan_of(saved(tmp_path, data, receives, TGC=[{"Waveform": np.ones(512)}, curve]))
    assert is_as_written(scan, RECORD, LINE[:, ::2])


def test_a_convex_probe_looks_away_from_its_centre(tmp_path):
    angles = np.linspace(-0.5, 0.5, 64)
    positions = 0.02 * np.c_[np.sin(angles), np.cos(angles) - 1]
    table = np.c_[1e3 * np.insert(positions, 1, 0, 1), angles, 0 * angles]
    data = record(positions - [0, 8e-3])  # the spheres lie 8 mm before the apex
    receives = [receive(0, len(data), decimSampleRate=RATE / 1e6)]
    path = saved(tmp_path, data, receives, {"ElementPos": table, "type": 1})
    result = opcorr.reconstruct(path, backproject=True, phase=90, pixel=1e-4)
    assert on_spheres(result.image, result.depth - 8e-3, result.lateral)[0] < 3e-4
    table[:, 3] += np.pi  # the same places, on a concave array that looks back
    assert scan_of(saved(tmp_path, data, receives, {"ElementPos": table})).view.centre[1] < -0.015
