import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import slicerecon
from slicerecon import SliceReconError, plot
from slicerecon.plot._pictures import grey_window
from tests.helpers import sinograms


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def grid(compared):
    return slicerecon.open_result(compared)


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["rre", "residual", "regularization"])
def test_histories_mark_the_stopping_point(grid, quantity):
    chosen = grid.sel(param="gcv", stop="rns")
    ax = plt.subplots()[1]
    assert (
        plot.history(chosen, quantity, 1, ax=ax) is ax
        and ax.get_xlabel() == "step"
        and ax.get_ylabel()
    )
    line, expected = ax.lines[2], chosen.sel(method="ba-gmres", slice=1)
    np.testing.assert_array_equal(
        line.get_ydata(), expected[f"{quantity}_history"].dropna("iteration")
    )
    assert line.get_label() == "BA-GMRES" and line.get_xdata()[line.get_markevery()] == int(
        expected["iterations"]
    )


def test_every_run_can_be_told_apart(grid):
    lines = plot.across_slices(grid, "ssim").lines
    assert len({(curve.get_color(), curve.get_linestyle()) for curve in lines}) == len(lines) == 18
    np.testing.assert_array_equal(lines[-2].get_ydata(), grid["ssim"].sel(method="fbp")[0, 0])


def test_gcv_and_lcurve_mark_the_lambda_chosen(grid):
    chosen = grid.sel(method="ab-gmres", param="gcv", stop="dp")
    (line,) = plot.gcv(chosen, 2).lines
    (marked,) = line.get_markevery()
    assert (
        line.get_xdata()[marked] == chosen["regularization"][2]
        and np.argmin(line.get_ydata()) == marked
    )
    (line,) = plot.lcurve(chosen, 2).lines
    assert line.get_xdata()[line.get_markevery()] == pytest.approx(
        float(chosen["residual_norm"][2]), rel=1e-3
    )


def test_images_share_their_scales(grid):
    figure = plot.images(grid.sel(param="auto", stop="dp"), 0)
    shown = [ax.images[0] for ax in figure.axes if ax.images]
    assert (
        len(shown) == 13
        and len({(image.get_cmap().name, image.get_clim()) for image in shown}) == 2
    )
    # The truth and six runs come first, and then the first run's error.
    np.testing.assert_allclose(shown[7].get_array(), shown[1].get_array() - shown[0].get_array())


@pytest.mark.parametrize("level", [0, -3, 9100, 1e-9])
def test_an_even_image_has_a_window_of_some_width(level):
    low, high = grey_window([np.full((4, 4), level, "f")])
    assert low < high and (low, high) == pytest.approx((level, level), rel=1e-5)


def test_orthogonal_views(grid):
    chosen = grid.sel(method="ba-gkb", param="auto", stop="dp")
    cuts = [ax.images[0].get_array() for ax in plot.orthogonal(chosen, 1, 5, 20).axes[:3]]
    volume = chosen["reconstruction"].values
    for found, expected in zip(cuts, (volume[1], volume[:, 5], volume[:, :, 20]), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_plots_read_only_what_they_draw(compared):
    shutil.copytree(compared / "ba-gkb_gcv_dp.zarr", "r.zarr")
    for row in (0, 1, 3, 4):
        Path(f"r.zarr/reconstruction/c/{row}/0/0").write_bytes(b"spoilt")
    result = slicerecon.open_result("r.zarr")
    for draw in (plot.images, plot.convergence, plot.across_slices, plot.gcv, plot.lcurve):
        draw({"cost in $": result, "$\\oops": result}).figure.savefig("a.png")
    assert Path("a.png").stat().st_size


def test_plots_say_what_is_missing(grid):
    measured = slicerecon.reconstruct(
        sinograms(2)[0], angles="0:180", prior="tv", max_iter=3, quiet=True
    )
    assert len(plot.convergence(measured).axes) == 2 and len(plot.images(measured).axes) == 2
    for draw, message in [
        (lambda: plot.history(measured, "rre"), "needs a truth"),
        (lambda: plot.lcurve(measured), "no projected problem"),
        (lambda: plot.images(measured, 7), "no slice 7"),
        (lambda: plot.across_slices(measured, "message"), "not one number"),
        (lambda: plot.orthogonal(grid), "choose one run"),
    ]:
        with pytest.raises(SliceReconError, match=message):
            draw()


def test_images_leave_out_errors_unless_every_run_has_them(grid):
    scored = grid.sel(method="ba-gkb", param="auto", stop="dp")
    figure = plot.images({"scored": scored, "measured": scored[["reconstruction", "status"]]})
    assert [ax.get_title() for ax in figure.axes if ax.images] == ["scored", "measured"]
    with pytest.raises(SliceReconError, match="open_result"):
        plot.images("result.zarr")
