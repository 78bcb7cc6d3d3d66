"""Has a tool write a file with its own code. It runs in the tools' environment, without opcorr.

python tool_writers.py TOOL GIVEN.npz OUTPUT
"""

import os
import sys
from unittest.mock import patch

import numpy as np


def zea(given, path):
    """A B-mode transmit, then two silent ones on half of the probe each, with a time gain."""
    os.environ["KERAS_BACKEND"] = "jax"
    from zea import File

    samples, count = given["data"].shape
    halves = np.arange(count).reshape(2, -1)
    apertures, gain = (
        np.array([halves[0], halves[1], halves[0][::-1]]),
        np.geomspace(1, 30, samples),
    )
    data = np.array([given["data"][:, each] * gain[:, None] for each in apertures])
    data[0] = np.random.default_rng(0).normal(size=data[0].shape)
    scan = {
        "sampling_frequency": 1 / given["dt"],
        "center_frequency": 5e6,
        "demodulation_frequency": 5e6,
        "sound_speed": given["sound_speed"],
        "t0_delays": np.zeros((3, count)),
        "tx_apodizations": np.outer([1, 0, 0], np.ones(count)),
        "transmit_origins": np.zeros((3, 3)),
        "tgc_gain_curve": gain,
    } | dict.fromkeys(("initial_times", "focus_distances", "polar_angles"), np.zeros(3))
    scan = {name: np.float32(value) for name, value in scan.items()}
    File.create(
        path,
        data={"raw_data": np.float32(data[None, ..., None])},
        scan=scan | {"rx_aperture_indices": apertures},
        probe={
            "name": "a line",
            "probe_geometry": np.float32(np.insert(given["detectors"], 1, 0, 1)),
        },
    )


def pacfish(given, path):
    """Gains and energies for each detector, and a probe that has moved 0.7 mm by its last frame."""
    import pacfish as pf

    rng, (samples, count) = np.random.default_rng(0), given["data"].shape
    gains = np.geomspace(1, rng.uniform(5, 50, count), samples).T
    energies = rng.uniform(1e-3, 3e-3, (count, 1, 2))
    device = pf.DeviceMetaDataCreator()
    device.set_general_information("a line", np.array([-39, 25, 0, 0, -1, 63]) * 1e-4)
    for lateral, depth in given["detectors"]:
        element = pf.DetectionElementCreator()
        element.set_detector_position(np.array([lateral - 7e-4, 0, depth]))
        element.set_detector_orientation(np.array([0, 0, 1.0]))
        device.add_detection_element(element.get_dictionary())
    data, tags = (
        (given["data"].T * gains)[..., None, None] * energies[:, None],
        pf.MetadataAcquisitionTags,
    )
    stated = {
        tags.SIZES: np.array(data.shape),
        tags.AD_SAMPLING_RATE: float(1 / given["dt"]),
        tags.SPEED_OF_SOUND: float(given["sound_speed"]),
        tags.ACQUISITION_WAVELENGTHS: np.array([8e-7]),
        tags.TIME_GAIN_COMPENSATION: gains,
        tags.PULSE_ENERGY: energies,
        tags.MEASUREMENT_SPATIAL_POSES: np.outer([0, 1], [7e-4, 0, 0, 0, 0, 0]),
    }
    acquisition = {datum.tag: value for datum, value in stated.items()}
    pf.write_data(path, pf.PAData(data, acquisition, device.finalize_device_meta_data()))


def simpa(given, path):
    """Its acoustic solver needs MATLAB, so the data are given. Its device puts them in order."""
    import simpa as sp
    from simpa import Tags
    from simpa.io_handling.io_hdf5 import save_data_field, save_hdf5

    middle = np.array([2.2, 2.0, 0])
    array = sp.PlanarArrayDetectionGeometry(0.2, 20, 18, device_position_mm=middle)
    device = sp.PhotoacousticDevice(device_position_mm=middle)
    device.set_detection_geometry(array)
    places = 1e-3 * array.get_detector_element_positions_base_mm()
    channels = np.linalg.norm(places[:, None] - given["detectors"], axis=2).argmin(axis=1)
    settings = sp.Settings({Tags.SPACING_MM: 0.2, Tags.K_WAVE_SPECIFIC_DT: float(given["dt"])})
    save_hdf5({Tags.SETTINGS: settings, Tags.DIGITAL_DEVICE: device}, path)
    speeds = np.full((22, 20, 16), given["sound_speed"])
    save_data_field(speeds, path, Tags.DATA_FIELD_SPEED_OF_SOUND)
    save_data_field(given["data"].T[channels], path, Tags.DATA_FIELD_TIME_SERIES_DATA, 800)


def patato(given, path):
    """Three slices from a ring, with an image of its own. It also saves where its pixels lie."""
    import patato as pat
    from patato.io.hdf.hdf5_interface import HDF5Writer

    data, rate = given["data"].T * np.arange(1, 4)[:, None, None, None], 1 / float(given["dt"])
    writer = HDF5Writer(path)
    writer.set_pa_data(
        pat.PATimeSeries.from_numpy(data, np.array([800.0]), rate, float(given["sound_speed"]))
    )
    writer.set_scan_name("a ring")
    writer.set_sampling_frequency(rate)
    writer.set_sensor_geometry(np.pad(given["detectors"], ((0, 0), (0, 1))))
    writer.set_impulse_response(np.ones(data.shape[-1]))
    writer.set_run_numbers(np.zeros((3, 1), int))
    writer.set_speed_of_sound(float(given["sound_speed"]))
    writer.set_wavelengths(np.array([800.0]))
    writer.set_correction_factor(np.array([[1.0], [2.0], [3.0]]))
    writer.set_scanner_z_position(np.array([[60.0], [60.5], [61.0]]))
    writer.close()
    scan = pat.PAData.from_hdf5(path, "r+")
    method = pat.ReferenceBackprojection((23, 23, 1), (4.4e-3, 4.4e-3, 0))
    image = method.run(scan.get_time_series(), scan, float(given["sound_speed"]))[0]
    image.save(scan.scan_writer)
    np.save(f"{path}.npy", image.da.coords["x"])


def kwave(given, path):
    """A square frame of detectors, whose data cannot show the order of its points."""
    # On import, kwave downloads its C++ programs, which the NumPy solver does not need.
    with patch("urllib.request.urlretrieve", side_effect=TimeoutError):
        from kwave.kgrid import kWaveGrid
        from kwave.kmedium import kWaveMedium
        from kwave.ksensor import kSensor
        from kwave.ksource import kSource
        from kwave.kspaceFirstOrder import kspaceFirstOrder

    source, grid = kSource(), kWaveGrid([41, 41], [2e-4, 2e-4])
    source.p0 = np.pad(given["image"].astype(float), 9)
    grid.setTime(180, 3.9e-8)
    mask = np.pad(np.pad(np.zeros((35, 35), bool), 1, constant_values=True), 2)
    medium = kWaveMedium(sound_speed=1540.0, density=1000.0)
    result = kspaceFirstOrder(grid, medium, source, kSensor(mask=mask), smooth_p0=False, quiet=True)
    np.savez(path, sensor_data=result["p"], sensor_mask=mask, dx=grid.dx, dt=grid.dt, c0=1540.0)


if __name__ == "__main__":
    tool, arrays, output = sys.argv[1:]
    globals()[tool](dict(np.load(arrays)), output)
