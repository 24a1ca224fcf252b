import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import scipy.io
import tifffile

import slicerecon
from tests.helpers import Read, images, outcomes


def test_tooth_needs_no_flag(data, cli):
    cli("import", data / "tooth.h5", "-o", "tooth.zarr")
    scan = slicerecon.open_scan("tooth.zarr")
    with h5py.File(data / "tooth.h5") as file:
        counts, flat, dark = (file[f"exchange/data{n}"][:] for n in ("", "_white", "_dark"))
    expected = -np.log((counts - dark.mean(0)) / (flat.mean(0) - dark.mean(0)))
    # Two zingers, each 0.2 below all that is around it.
    for view, place in ((152, 289), (170, 290)):
        around = expected[[view - 1, view + 1], 0, place].mean()
        assert scan["sinogram"][0, view, place] == pytest.approx(around, abs=0.02)
        expected[view, 0, place] = scan["sinogram"][0, view, place]
    np.testing.assert_allclose(scan["sinogram"], expected.transpose(1, 0, 2), atol=1e-5)
    np.testing.assert_allclose(scan["angle"], np.arange(181) * np.pi / 181, atol=1e-6)
    assert scan["center"].values == pytest.approx(295.5, abs=1)


@pytest.mark.slow
def test_pin(data, refused):
    message = refused("import", data / "pin_tiff", "-o", "pin.zarr")
    assert (
        "111 values" in message
        and "91 projections" in message
        and "--angles -88.2:91.8 --endpoint" in message
    )
    angles = np.loadtxt(data / "pin_tiff/angles.txt")[10:101]
    found = Read(data / "pin_tiff", angles=angles)
    assert found.centers == pytest.approx(85.5, abs=0.75) and np.isfinite(found.sinograms).all()
    # The top rows hold only air, which the flat field leaves 10% brighter in the middle.
    assert np.abs(found.sinograms[:20].mean(axis=(0, 1))).max() < 0.02
    assert "Repaired: 91 values" in found.notes
    found = Read(data / "pin_tiff", angles=angles, repair="none")
    frame, flat, dark = (
        tifffile.imread(data / "pin_tiff" / f"{name}.tiff")[1:]
        for name in ("tiffs/raw_00010", "flat_00001", "dark_00001")
    )
    assert np.ptp(found.sinograms[1:, 10] + np.log((frame - dark) / (flat - dark))) < 1e-4


@pytest.mark.slow
def test_diad(data, refused):
    found = Read(data / "diad/k11-18014.nxs", center=12.5)
    with h5py.File(data / "diad/k11-18014.nxs") as file:
        key = file["entry/instrument/imaging/image_key"][:]
        np.testing.assert_allclose(
            found.degrees, file["entry/imaging_sum/gts_theta_value"][:][key == 0]
        )
    assert found.sinograms.shape == (22, 3001, 26)
    assert "100 flats" in found.notes and "100 darks" in found.notes
    assert "give --center" in refused("submit", data / "diad/k11-18014.nxs", "-o", "a.zarr")


def test_dangling_link(data, refused):
    assert "pco1-24888.hdf, which is missing" in refused(
        "submit", data / "dangling.nxs", "-o", "a.zarr"
    )


@pytest.mark.parametrize(
    ("name", "views", "span"),
    [
        ("htc2022_ta_full", 721, 360),
        ("htc2022_ta_sparse_example", 121, 60),
        ("ta_subsample73", 61, 30),
    ],
)
def test_helsinki_structs(data, name, views, span):
    found = Read(data / f"htc2022/{name}.mat")
    assert found.sinograms.shape == (1, views, 560) and np.ptp(found.degrees) == pytest.approx(span)
    sizes = {"pixel_size": 0.2, "source_origin": 410.66, "source_detector": 553.74}
    assert found.scan.geometry.as_attributes() == {"geometry": "fan", "length_unit": "mm", **sizes}


@pytest.mark.slow
def test_helsinki_image_matches_its_authors(data, cli):
    options = ("--size", 512, "--method", "ba-gmres", "--back", "filtered", "--max-iter", 4)
    cli("submit", data / "htc2022/htc2022_ta_full.mat", "-o", "ta.zarr", *options)
    theirs = scipy.io.loadmat(data / "htc2022/htc2022_ta_full_recon_fbp.mat")["reconFullFbp"]
    assert np.corrcoef(images("ta.zarr").ravel(), theirs.ravel())[0, 1] > 0.975
    assert images("ta.zarr").mean() * 0.148322 == pytest.approx(theirs.mean(), rel=0.05)
    np.testing.assert_allclose(
        Read(data / "htc2022/htc2022_ta_full_recon_fbp.mat").truth[0], theirs, atol=1e-7
    )


def test_brain(data, cli):
    cli(
        "submit",
        data / "brain_mni152.nii.gz",
        "-o",
        "brain.zarr",
        "--slices",
        "151:159",
        "--views",
        60,
    )
    result = slicerecon.open_result("brain.zarr")
    expected = nibabel.load(data / "brain_mni152.nii.gz").get_fdata().T[151:159]
    np.testing.assert_array_equal(result["truth"], expected)
    assert outcomes(result) == ["discrepancy" if lines.any() else "empty" for lines in expected]
    assert (
        result["slice"].values.tolist() == list(range(151, 159)) and float(result["rre"][0]) < 0.3
    )


def test_head_ct(data):
    found = Read(data / "head_ct_dicom")
    units = pydicom.dcmread(data / "head_ct_dicom/10.dcm").pixel_array
    assert found.truth.shape == (28, 512, 512) and "Spacing" in found.notes
    np.testing.assert_allclose(found.truth[9], np.maximum(1 + units / 1000, 0), atol=1e-6)


def test_the_rocks_centre_is_found_under_its_stripes(data):
    found = Read(data / "cil/rock.nxs")
    assert found.centers == pytest.approx(200, abs=0.5) and "Adopted: the removal" in found.notes


def test_the_gel_is_a_fan_beam(data):
    facts = Read(data / "cil/gel_72.nxs").scan.geometry.as_attributes()
    stated = [facts[name] for name in ("source_origin", "source_detector", "pixel_size")]
    assert stated == pytest.approx([100, 300, 0.4], rel=1e-4)


def test_a_neutron_sinogram(data):
    found = Read(data / "cil/imat.fits", angles="0:180")
    assert found.sinograms.shape == (1, 187, 512) and 280 <= found.centers[0] <= 282


@pytest.mark.slow
def test_zeiss_containers(data):
    found = Read(data / "zeiss/chip.txrm")
    assert found.sinograms.shape == (256, 7, 256)
    np.testing.assert_allclose(found.degrees, np.linspace(-45, 45, 7), atol=0.1)
    assert found.scan.geometry.as_attributes()["pixel_size"] == pytest.approx(0.15579, rel=1e-4)
    assert Read(data / "zeiss/chip.xrm").sinograms.shape == (512, 1, 512)


@pytest.mark.parametrize("span", [180, 360])
def test_the_neutron_scan_is_steadied_and_known_for_half_a_turn(data, span):
    found = Read(data / "cil/imat.fits", angles=f"0:{span}")
    # Its exact span is not known.
    assert np.ptp(found.degrees) == pytest.approx(180, abs=3)
    assert ("Adopted: a span of" in found.notes) == (span == 360)
    assert found.sinograms[0, :, 20:70].mean(axis=1).std() < 0.02
