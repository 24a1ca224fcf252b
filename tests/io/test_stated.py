"""What a file or a flag states of sizes, fields and angles is taken at its word."""

from pathlib import Path

import h5py
import numpy as np
import pydicom
import pytest
import scipy.io
import tifffile

from slicerecon import SliceReconError
from slicerecon._calibrate.beam import with_flags
from slicerecon._io.angle_files import read_angle_file
from slicerecon._io.formats.scanners import read_scanner
from slicerecon._io.opening import open_source
from slicerecon._io.shift_files import read_shift_file
from slicerecon._scan_geometry import Cone, ScanGeometry
from slicerecon._settings import ReadingSettings
from tests.helpers import Read

VIEWS, ROWS, BINS, DARK = 40, 3, 48, 100
DEGREES = np.arange(VIEWS) * 4.5
_ACROSS = np.arange(BINS) - 23.5 - 3 * np.cos(np.radians(DEGREES))[:, None]
LINES = np.repeat(0.08 * np.sqrt(np.maximum(15**2 - _ACROSS**2, 0))[:, None], ROWS, axis=1)
SMALL = ScanGeometry(bin_size=0.65, length_unit="um")
FAN = ScanGeometry.fan(0.2, 100, 300, "mm")


def counts(lines, beam=2000, kind="u2"):
    return np.minimum(np.rint(DARK + beam * np.exp(-lines)), np.iinfo(kind).max).astype(kind)


def exchange(beam=2000, kind="u2"):
    return {
        "exchange/data": counts(LINES, beam, kind),
        "exchange/data_white": counts(0 * LINES[:2], beam, kind),
        "exchange/data_dark": counts(0 * LINES[:2], 0, kind),
        "exchange/theta": DEGREES,
    }


def read(arrays):
    with h5py.File("s.h5", "w") as file:
        file.update({name: values for name, values in arrays.items() if values is not None})
    return Read("s.h5", center=23.5)


def assert_is_the_scan(found, tolerance=0.005):
    np.testing.assert_allclose(found.sinograms, LINES.swapaxes(0, 1), atol=tolerance)
    np.testing.assert_allclose(found.degrees, DEGREES, atol=1e-4)


@pytest.mark.parametrize(
    ("stated", "told", "wanted"),
    [
        (ScanGeometry(), {"pixel_size": "0.65 \u00b5m"}, (0.65, None, "um")),
        (ScanGeometry(), {"pixel_size": "1e-3"}, (0.001, None, None)),
        (SMALL, {"pixel_size": 0.66}, (0.66, None, "um")),
        (SMALL, {"pixel_size": 0.00066}, (0.00066, None, "mm")),
        (SMALL, {"pixel_size": "1cm"}, (1, None, "cm")),
        (FAN, {"pixel_size": "150um"}, (150, 1e5, "um")),
        (FAN, {"source_origin": "12cm"}, (0.2, 120, "mm")),
        (FAN, {"source_origin": 90}, (0.2, 90, "mm")),
    ],
)
def test_lengths_end_in_one_unit(stated, told, wanted):
    found = with_flags(stated, ReadingSettings(**told), 1)
    assert (found.bin_size, found.source_origin, found.length_unit) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("stated", "told", "cause"),
    [
        (SMALL, {"pixel_size": 650}, "--pixel-size 650um"),
        (SMALL, {"pixel_size": "3 miles"}, "nm, um"),
        (ScanGeometry(), {"source_origin": "1m", "source_detector": "2m"}, "give --pixel-size"),
    ],
)
def test_a_length_in_doubt_is_refused(stated, told, cause):
    with pytest.raises(SliceReconError, match=cause):
        with_flags(stated, ReadingSettings(**told), 1)


def test_imagejs_calibration_is_the_pixel_size():
    about = {"unit": "um", "axes": "ZYX"}
    tifffile.imwrite("s.tif", counts(LINES), imagej=True, resolution=(0.4, 0.4), metadata=about)
    geometry = Read("s.tif", angles="0:180", center=23.5).scan.geometry
    assert (geometry.bin_size, geometry.length_unit) == (pytest.approx(2.5), "um")


@pytest.mark.parametrize(
    "changes",
    [
        {"exchange/data_dark": np.zeros((1, ROWS, BINS), "u2"), "process/dark_field_value": [DARK]},
        {"exchange/data_white": np.zeros((1, ROWS, BINS)), "process/flat_field_value": [2100]},
        {"exchange/theta": None, "process/rotation_start": [0], "process/rotation_step": [4.5]},
        # A level does not overrule a field that was taken.
        {"process/dark_field_value": [700]},
    ],
)
def test_numbers_stand_for_what_was_not_taken(changes):
    assert_is_the_scan(read(exchange() | changes))


def test_a_marked_gap_is_filled():
    arrays = exchange(kind="u4")
    for name in ("exchange/data", "exchange/data_white"):
        arrays[name][..., 22:25] = 2**32 - 1
    assert_is_the_scan(read(arrays), 0.02)


@pytest.mark.parametrize("beam", [60_000, 80_000])
def test_saturation_is_named(beam):
    assert ("saturated" in read(exchange(beam)).notes) == (beam > 2**16)


def test_areadetectors_counts_are_unsigned():
    with scipy.io.netcdf_file("s.nc", "w") as file:
        file.dataType = np.int32(3)
        for axis, length in zip(("numArrays", "dim0", "dim1"), LINES.shape, strict=True):
            file.createDimension(axis, length)
        values = counts(LINES, 50_000) - DARK
        file.createVariable("array_data", "h", tuple(file.dimensions))[:] = values.view("i2")
    assert_is_the_scan(Read("s.nc", angles="0:180", center=23.5))


def test_a_stated_tilt_is_refused():
    sheet = "[XTekCT]\nSrcToObject=1\nSrcToDetector=2\nDetectorPixelSizeX=1\nObjectTilt={}\n"
    (path := Path("a.xtekct")).write_text(sheet.format(0.1))
    assert read_scanner(path).source_detector == 2
    path.write_text(sheet.format(-30))
    with pytest.raises(SliceReconError, match="laminography"):
        read_scanner(path)


def test_a_row_of_totals_is_no_angle():
    Path("a.csv").write_text("view,angle\n0,0.0\n1,1.5\n2,3.0\nTotal,4.5\nMean,1.5\n")
    assert read_angle_file(Path("a.csv")).values.tolist() == [0, 1.5, 3]


def test_shifts_go_by_their_columns_names():
    (path := Path("t.csv")).write_text("shift_along,shift_across,score\n1,2,0.9\n3,4,0.9\n")
    assert read_shift_file(path).values.tolist() == [[2, 1], [4, 3]]
    path.write_text("along,across\npx,px\n1,2\n3,4\n")
    assert read_shift_file(path).values.tolist() == [[2, 1], [4, 3]]
    causes = {"view,shift": "across and along", "x (mm),y (mm)": "pixels", "x,y\nmm,mm": "pixels"}
    for header, cause in causes.items():
        path.write_text(f"{header}\n0,2\n1,4\n")
        with pytest.raises(SliceReconError, match=cause):
            read_shift_file(path)


def write_frames(pattern, frames):
    Path(pattern).parent.mkdir(exist_ok=True)
    for number, frame in enumerate(frames):
        tifffile.imwrite(pattern.format(number), frame)


def test_fields_are_known_by_their_looks_and_other_frames_are_not():
    arrays = exchange()
    write_frames("run/a_{}.tif", arrays["exchange/data"])
    write_frames("run/b_{}.tif", arrays["exchange/data"][::13])
    write_frames("run/brief_{}.tif", counts(LINES[:2], 200))
    write_frames("run/long_{}.tif", counts(LINES[:2], 2400))
    notes = Read("run", angles="0:180", center=23.5).notes
    assert "no flat field; no dark field" in notes
    write_frames("run/io_{}.tif", arrays["exchange/data_white"])
    write_frames("run/nix_{}.tif", arrays["exchange/data_dark"])
    assert_is_the_scan(Read("run", angles="0:180", center=23.5))


def test_an_array_for_each_frame():
    arrays, names = exchange(), {"data": "s_{}", "data_white": "sbak_{}", "data_dark": "sdrk_{}"}
    frames = {
        f"s/{name.format(number)}.tif": frame[None]
        for kind, name in names.items()
        for number, frame in enumerate(arrays[f"exchange/{kind}"])
    }
    assert_is_the_scan(read(frames | {"s/theta": DEGREES}))


@pytest.mark.parametrize("offset", [0, 7])
def test_frames_with_no_header(offset):
    Path("run").mkdir()
    for name, kind in (("p", "data"), ("flat", "data_white"), ("dark", "data_dark")):
        for number, frame in enumerate(exchange()[f"exchange/{kind}"]):
            Path(f"run/{name}_{number}.raw").write_bytes(bytes(offset) + frame.tobytes())
    given = {"angles": "0:180", "center": 23.5}
    assert_is_the_scan(Read("run", raw_frame=f"{BINS}x{ROWS}:uint16:{offset}", **given))
    for layout in (None, "47x3:uint16", "99999999999x99999999:float64", "48x3"):
        with pytest.raises(SliceReconError, match=r"raw.frame"):
            Read("run", raw_frame=layout, **given)


def test_an_ome_calibration_in_mixed_units():
    sizes = {"PhysicalSizeX": 650, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.65}
    tifffile.imwrite("s.ome.tif", counts(LINES), metadata={"axes": "ZYX", **sizes})
    source = open_source("s.ome.tif")
    assert (source.geometry.bin_size, source.geometry.length_unit) == (650, "nm")
    assert source.spacing == pytest.approx((650, 650, 650))


@pytest.mark.parametrize("increments", [[4.5], list(DEGREES)])
def test_dicom_projections_state_their_geometry(increments):
    data = pydicom.Dataset()
    data.file_meta = pydicom.dataset.FileMetaDataset()
    data.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    data.SOPClassUID, data.Modality = pydicom.uid.XRayAngiographicImageStorage, "XA"
    data.set_pixel_data(counts(LINES), "MONOCHROME2", 16)
    data.PositionerPrimaryAngle, data.PositionerPrimaryAngleIncrement = -90, increments
    data.DistanceSourceToPatient, data.DistanceSourceToDetector = 700, 1100
    data.ImagerPixelSpacing = [0.6, 0.3]
    data.save_as("run.dcm", enforce_file_format=True)
    source = open_source("run.dcm")
    np.testing.assert_allclose(source.angles.values, DEGREES - 90)
    assert source.geometry == ScanGeometry.fan(0.3, 700, 1100, "mm", Cone(aspect=2))


@pytest.mark.parametrize(
    ("attrs", "wanted"),
    [({"version": 1.3}, [2, -3]), ({"version": 2.0, "NeXus_Coordinate_System": "McStas"}, [1, -2])],
)
def test_the_axes_of_a_stage_s_translations(attrs, wanted):
    with h5py.File("s.nx", "w") as file:
        entry = file.create_group("entry")
        entry.attrs.update(attrs)
        entry["detector/data"], entry["detector/image_key"] = counts(LINES), np.zeros(VIEWS, int)
        lengths = {f"sample/{a}_translation": n * np.eye(VIEWS)[0] for n, a in enumerate("xyz", 1)}
        for name, values in (lengths | {"detector/x_pixel_size": 1.0}).items():
            entry[name] = values
            entry[name].attrs["units"] = "mm"
    assert open_source("s.nx").shifts.values[0].tolist() == wanted


def test_angles_in_a_log_and_tables_that_lack_them():
    lines = (f"Mon 10:0{k}:00 Projection: {k} angle: {1.5 * k} Monitor 3: {k}7\n" for k in range(3))
    (path := Path("a.txt")).write_text(" TIME STAMP  IMAGE TYPE\n\n" + "".join(lines))
    assert read_angle_file(path).values.tolist() == [0, 1.5, 3]
    for text in ("view\n0\n1\n2\n", "view,exposure\n0,0.5\n1,0.6\n2,0.7\n"):
        path.write_text(text)
        with pytest.raises(SliceReconError, match=r"'view'.*name their column"):
            read_angle_file(path)


@pytest.mark.parametrize("reader", [read_angle_file, read_shift_file])
@pytest.mark.parametrize("cell", ["1.5\n", "1.5,"])
def test_a_table_far_past_the_limit_is_refused_unread(reader, cell):
    Path("a.txt").write_text(cell * 1_000_000)
    with pytest.raises(SliceReconError, match="far too long"):
        reader(Path("a.txt"))


@pytest.mark.parametrize(
    ("name", "values", "cause"),
    [
        ("data", LINES * np.nan, "projections hold only NaN"),
        ("data", 0 * counts(LINES), "projections are no brighter"),
        ("data_white", counts(LINES[:2], 0), "flat fields are no brighter"),
    ],
)
def test_a_scan_that_measures_nothing_is_refused_with_the_cause(name, values, cause):
    with pytest.raises(SliceReconError, match=cause):
        read(exchange() | {f"exchange/{name}": values})
