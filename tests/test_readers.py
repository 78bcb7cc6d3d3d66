import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageOps

from helpers import relative
from opcorr import InputError
from opcorr.acoustics.files.measurements import read_recording
from opcorr.acoustics.geometry.timing import resample
from opcorr.config.options import RecordOptions
from opcorr.config.references import set_files
from opcorr.io.containers import list_arrays
from opcorr.io.pictures import read_images

TABLE = [[0.5, -1.25, 3e-5], [2, 0, -4], [1.5, 7, 0.125]]
SHAPE = np.zeros((16, 24))
SHAPE[:8, 8:16] = 1


def read_delimited(path):
    return list_arrays(path)["the table"].load()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "0.5,-1.25,3e-5\n2,0,-4\n1.5,7,.125",
        "0.5, -1.25, 3e-5,\r\n\r\n2, 0, -4,\r\n1.5, 7, 0.125,\r\n,,,\r\n",
        "0,5;-1,25;3E-05\n2;0;-4\n1,5;7;0,125\n",
        "0,5\t-1,25\t0,00003\n2,0\t0\t-4\n1,5\t7\t0,125\n",
        '"0,5","-1,25","0,00003"\n"2","0","-4"\n"1,5","7","0,125"\n',
        "# µs\n  0.5  −1.25 3e-5\n  2 0 -4\n 1.5 7 +0.125\n",
        "Scan of 3 May\n\ns1,s2,s3\n0.5,-1.25,3e-5\n2,0,-4\n1.5,7,0.125\n",
        ",0,1,2\n0,0.5,-1.25,3e-5\n1,2,0,-4\n2,1.5,7,0.125\n",
        "time,a,b,c\n0,0.5,-1.25,3e-5\n1e-8,2,0,-4\n2e-8,1.5,7,0.125\n",
        "s3,s2,s1,time\n3e-5,-1.25,0.5,0\n-4,0,2,1e-8\n0.125,7,1.5,2e-8\n",
        's1,s2,s3,energy,note\n0.5,-1.25,3e-5,9,"a,\nb"\n2,0,-4,8,x; y\n1.5,7,0.125,9,\n',
        "a,b,c,note\n0.5,-1.25,3e-5,ok\n2,0,-4,ok\n1.5,7,0.125,ok\n",
        "0,5 -1,25 3E-05\n2,0 0 -4\n1,5 7 0,125\n",
        "A scan of the new phantom\n0.5 -1.25 3e-5\n2 0 -4\n1.5 7 0.125\n",
        '"a","b","c"\n"1",0.5,-1.25,3e-5\n"2",2,0,-4\n"3",1.5,7,0.125\n',
        "```csv\n0.5,-1.25,3e-5\r2,0,-4\r1.5,7,0.125\r```",
    ],
)
def test_text_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert read_delimited(tmp_path / "a.csv").tolist() == TABLE


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
def test_a_heading_keeps_its_unit_in_any_encoding(tmp_path, delimiter, encoding):
    rows = [["Time (µs)", "a", "b", "c"], *([0.04 * n, *row] for n, row in enumerate(TABLE))]
    text = "\n".join(delimiter.join(map(str, row)) for row in rows)
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    recording = read_recording(tmp_path / "a.csv", RecordOptions(axes="time,sensor"))
    assert recording.dt == pytest.approx(4e-8) and recording.frames.example().tolist() == TABLE


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,5,3\n4,5,6\n7,8", "line 3: 2 values where .*other lines have 3"),
        ("1,5,3\n4,,6\n7,8,9", "line 2, column 2: '' is not a number"),
        ("1,O,3\n4,5,6\n7,8,9", "line 1, column 2: 'O' is not a number"),
        ("1,234;5\n7;2,500\n", "decimals or thousands"),
        ("a,b\n", "no numbers"),
        ("1,5,3\n#N/A,5,6\n7,8,9", "line 2, column 1: '#N/A' is not a number"),
        ("#DIV/0!,5,3\n4,5,6\n7,8,9", "line 1, column 1"),
        ("s1,s2,s4\n1,5,3\n4,5,6", "gaps or repeats"),
        ("s1,s2,s3\n1,5,\n4,5,", "line 2: 2 values where the heading"),
        ("s1,s2,s3\n1,5,n/a\n4,5,n/a", "line 2, column 3: 'n/a' is not a number"),
        ("1,5,n/a\n4,5,n/a", "line 1, column 3: 'n/a' is not a number"),
        ("s1,s2,s3\n1,5,3\n4,1,234.5,6\n7,8,9", "line 2: 3 values where"),
        ("a,b,c\n1,5,3\n4,5,6\nTotal,10,9", "line 4: remove this row of totals"),
    ],
)
def test_doubtful_text_is_refused_with_its_place(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_delimited(tmp_path / "a.csv")


@pytest.mark.parametrize("dark_on_light", [False, True])
@pytest.mark.parametrize(
    ("mode", "suffix"),
    [(mode, ".png") for mode in ("1", "L", "I;16", "P", "RGB", "RGBA", "LA")]
    + [(mode, ".tif") for mode in ("1", "L", "I;16", "P", "RGB")]
    + [("1", ".bmp"), ("RGB", ".bmp"), ("L", ".jpg"), ("P", ".gif"), ("CMYK", ".jpeg")],
)
def test_pictures_of_every_kind(tmp_path, mode, suffix, dark_on_light):
    values = 1 - SHAPE if dark_on_light else SHAPE
    picture = Image.fromarray((values * 255).astype(np.uint8)).convert(mode)
    if mode == "I;16":
        picture = Image.fromarray((values * 65535).astype(np.uint16))
    picture.save(tmp_path / f"a{suffix}")
    np.testing.assert_allclose(read_images(tmp_path / f"a{suffix}"), SHAPE, atol=0.02)


@pytest.mark.parametrize("ink", [0, 255])
def test_a_drawing_on_a_clear_background(tmp_path, ink):
    pixels = np.stack([np.full(SHAPE.shape, ink), 255 * SHAPE], axis=-1).astype(np.uint8)
    Image.fromarray(pixels).save(tmp_path / "a.png")
    np.testing.assert_allclose(read_images(tmp_path / "a.png"), SHAPE, atol=1e-6)


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_stacks_and_volumes(tmp_path, dtype):
    volume = np.array([SHAPE, SHAPE[::-1], 0 * SHAPE, SHAPE, SHAPE])
    tifffile.imwrite(tmp_path / "a.tif", (volume * (255 if dtype is np.uint8 else 1)).astype(dtype))
    np.testing.assert_allclose(read_images(tmp_path / "a.tif"), volume, atol=1e-6)
    np.testing.assert_allclose(
        read_images(tmp_path / "a.tif", volumes=True), volume.max(0), atol=1e-6
    )


STACK = np.array([SHAPE, SHAPE[::-1], SHAPE[:, ::-1], 0.5 * SHAPE, SHAPE], np.float32)
RGB = np.stack([SHAPE] * 3, axis=-1).astype(np.float32)


def page_by_page(path, pages, **options):
    with tifffile.TiffWriter(path) as file:
        for page in pages:
            file.write(page, subfiletype=int(page.size < SHAPE.size), **options)


def written(values, **options):
    return lambda path: tifffile.imwrite(path, values, **options)


WORDS = (65535 * STACK).astype(np.uint16)
TIFFS = {
    "float pages": (lambda path: page_by_page(path, STACK), STACK),
    "word pages": (lambda path: page_by_page(path, WORDS, metadata=None), STACK),
    "ImageJ": (written(STACK, imagej=True, metadata={"axes": "ZYX"}), STACK),
    "ImageJ with one directory": (written(WORDS, imagej=True, truncate=True), STACK),
    "float RGB": (written(RGB, photometric="rgb"), SHAPE),
    "planar RGB": (
        written(
            255 * RGB.transpose(2, 0, 1).astype("u1"), photometric="rgb", planarconfig="separate"
        ),
        SHAPE,
    ),
    "stack of RGB": (written(np.array([RGB, RGB[::-1]]), photometric="rgb"), STACK[:2]),
    "16-bit min-is-white": (written(65535 - WORDS[0], photometric="miniswhite"), SHAPE),
    "float LZW": (written(STACK[0], compression="lzw", predictor=True), SHAPE),
    "big-endian BigTIFF": (written(WORDS, bigtiff=True, byteorder=">"), STACK),
    "thumbnail last": (lambda path: page_by_page(path, [WORDS[0], WORDS[0, ::4, ::4]]), SHAPE),
    "thumbnail first": (lambda path: page_by_page(path, [STACK[0, ::4, ::4], *STACK]), STACK),
    "turned": (written(WORDS[0].T, extratags=[(274, "H", 1, 5)]), SHAPE),
}


@pytest.mark.parametrize("name", TIFFS)
def test_tiffs_are_read_by_their_series_axes_and_tags(tmp_path, name):
    write, expected = TIFFS[name]
    write(tmp_path / "a.tif")
    images = read_images(tmp_path / "a.tif", invert=False)
    np.testing.assert_allclose(images, expected, atol=1e-4, strict=False)
    assert images.shape == expected.shape


def test_a_tiff_of_measurements_has_all_its_pages_or_is_refused(tmp_path):
    page_by_page(tmp_path / "a.tif", STACK)
    np.testing.assert_array_equal(list_arrays(tmp_path / "a.tif")["the array"].load(), STACK)
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:4000])
    with pytest.raises(InputError, match="truncated"):
        list_arrays(tmp_path / "a.tif")["the array"].load()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(1, 9), st.floats(-20, 20))
def test_resampling_keeps_slow_waves_and_drops_fast_ones(ratio, t0):
    def slow(time):
        return np.cos(0.4 * np.pi * time / ratio)

    time = t0 + np.arange(1500)
    fast = np.cos(1.4 * np.pi * time / ratio) * (ratio > 1.4)
    result = resample((slow(time) + fast)[None, :, None], 1.0, t0, ratio, 100)[0, :, 0]
    assert relative(result[40:], slow(np.arange(40, 100) * ratio)) < 3e-3


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_is_turned_as_pillow_turns_it(tmp_path, orientation):
    values = np.arange(12, dtype="u1").reshape(3, 4)
    tifffile.imwrite(tmp_path / "a.tif", values, extratags=[(274, "H", 1, orientation)])
    (picture := Image.fromarray(values)).getexif()[274] = orientation
    expected = np.asarray(ImageOps.exif_transpose(picture)) / 255
    np.testing.assert_allclose(read_images(tmp_path / "a.tif", invert=False), expected, atol=1e-6)


def test_a_set_leaves_out_hidden_folders_that_it_does_not_name(tmp_path):
    folder = tmp_path / ".data"
    (folder / ".partial-1").mkdir(parents=True)
    for name in ("a.npy", ".b.npy", ".partial-1/c.npy"):
        np.save(folder / name, np.ones(3))
    assert set_files(str(folder)) == set_files(f"{folder}/**/*.npy") == [folder / "a.npy"]
