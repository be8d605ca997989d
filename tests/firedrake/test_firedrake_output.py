"""VTK series, checkpoints and plots, read back by other code."""

from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from mpi4py import MPI
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader, vtkXMLUnstructuredGridReader

import tfl_petsc as tfl
import tfl_petsc.firedrake as tfd

# isort: split
import firedrake as fd

BOX = [(-1.0, 1.0), (0.5, 1.5), (2.0, 2.75)]


def ramp(*x):
    return sum(10**axis * coordinate for axis, coordinate in enumerate(x))


def read_series(path):
    """Each frame's time and data."""
    MPI.COMM_WORLD.barrier()
    frames = []
    for entry in ElementTree.parse(path).iter("DataSet"):
        file = path.parent / entry.get("file")
        reader = vtkXMLPUnstructuredGridReader() if file.suffix == ".pvtu" else vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(file))
        reader.Update()
        frames.append((float(entry.get("timestep")), reader.GetOutput()))
    MPI.COMM_WORLD.barrier()
    return frames


def array(data, name):
    return vtk_to_numpy(data.GetPointData().GetArray(name))


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_series_holds_names_times_cells_and_values(dim, folder):
    grid, path, names = tfl.Grid(BOX[:dim], 8), folder / "not" / "yet" / "run.pvd", ['a<b & "c"', "\u03c6'"]
    u, series = grid.field(ramp, exterior=ramp), tfd.VTKSeries(path, names)
    for time in (0.0, 1 / 3):
        series.write(u, time * u, time=time)
    frames = read_series(path)
    assert [time for time, _ in frames] == [0.0, 1 / 3]
    for time, data in frames:
        expected = ramp(*vtk_to_numpy(data.GetPoints().GetData()).T[:dim])
        np.testing.assert_allclose(array(data, names[0]), expected, atol=1e-12)
        np.testing.assert_allclose(array(data, names[1]), time * expected, atol=1e-12)
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(data)
    sizes.Update()
    measures = vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray(["Length", "Area", "Volume"][dim - 1]))
    assert len(measures) == np.prod(np.add(grid.shape, 1))
    np.testing.assert_allclose(np.abs(measures), 0.25**dim)


@pytest.mark.ranks(1, 2)
def test_a_series_follows_a_stepper_through_a_restart(folder):
    grid, path = tfl.Grid(BOX[:2], 8), folder / "run.pvd"
    model = tfl.GrayScott(tfl.TemperedLaplacian(grid, 1.5, 0.5), kappa=(0.02, 0.01), feed=0.04, depletion=0.06)
    first, second = (tfl.TimeStepper(model, (0.5, 0.25), dt=0.05) for _ in range(2))
    series = tfd.VTKSeries(path)
    first.advance(0.25, callback=series, times=[0.1, 0.25])
    first.save(folder / "state.h5")
    first.advance(0.5, callback=series, times=[0.4, 0.5])
    second.load(folder / "state.h5")
    second.advance(0.7, callback=tfd.VTKSeries(path, append=True), times=[0.3, 0.7])
    frames = read_series(path)
    assert [time for time, _ in frames] == [0.1, 0.25, 0.3, 0.7]
    for name, field in zip(model.names, second.fields, strict=True):
        assert set(array(frames[-1][1], name)) == {*field.gather().ravel(), field.exterior}


def test_times_count_up_repeat_and_never_go_back(folder):
    u, path = tfl.Grid(BOX[:1], 8).field(1.0), folder / "run.pvd"
    series = tfd.VTKSeries(path, append=True)
    series.write(u)
    series.write(2 * u)
    series.write(3 * u, time=1)
    with pytest.raises(ValueError, match="must not decrease"):
        series.write(u, time=0.5)
    tfd.VTKSeries(path, append=True).write(4 * u)
    assert [(time, array(data, "u").max()) for time, data in read_series(path)] == [(0, 1), (1, 3), (2, 4)]
    tfd.VTKSeries(path).write(u, time=9)
    assert [time for time, _ in read_series(path)] == [9]


@pytest.mark.ranks(1, 2)
def test_bad_series_raise_on_every_rank(folder, comm):
    u = tfl.Grid(BOX[:1], 8).field(1.0)
    if comm.rank == 0:
        (folder / "file.pvd").write_text("not XML")
        (folder / "blocked" / f"blocked_0{'_1' * (comm.size - 1)}.vtu").mkdir(parents=True)
    with pytest.raises(OSError, match="cannot write the VTK series"):
        tfd.VTKSeries(folder / "file.pvd" / "run.pvd").write(u)
    with pytest.raises(OSError, match="blocked_0"):
        tfd.VTKSeries(folder / "blocked.pvd").write(u)
    with pytest.raises(ValueError, match="damaged"):
        tfd.VTKSeries(folder / "file.pvd", append=True).write(u)
    with pytest.raises(ValueError, match="2 name"):
        tfd.VTKSeries(folder / "run.pvd", ["a", "b"]).write(u)
    with pytest.raises(ValueError, match="different grid"):
        tfd.VTKSeries(folder / "run.pvd").write(u, tfl.Grid(BOX[:1], 9).field(1.0))
    for path, names, message in [("a.vtu", None, "pvd"), ("a&b.pvd", None, "ASCII"), ("a.pvd", ["u", "u"], "differ")]:
        with pytest.raises(ValueError, match=message):
            tfd.VTKSeries(path, names)


@pytest.mark.ranks(3)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_checkpoint_comes_back_on_other_rank_counts(dim, folder, comm):
    path, box = str(folder / "u.h5"), [(0.1, 2.2), *BOX[1:]][:dim]
    grid = tfl.Grid(box, 7)
    values = np.random.default_rng(0).normal(size=grid.shape)
    with fd.CheckpointFile(path, "w", comm=comm) as file:
        file.save_function(tfd.to_function(grid.field(values, exterior=0.7), name="u"))
    fewer = comm.Split(comm.rank // 2)
    with fd.CheckpointFile(path, "r", comm=fewer) as file:
        loaded = file.load_function(file.load_mesh(), "u")
    back = tfd.from_function(loaded, tfl.Grid(box, 7, fewer))
    # On hexahedra, Firedrake stores a function in another space, which rounds.
    rounding = 1e-14 if dim == 3 else 0
    assert np.abs(back.gather() - values).max() <= rounding and abs(back.exterior - 0.7) <= rounding


def test_firedrakes_plots_draw_the_field():
    matplotlib.use("Agg")
    from firedrake import pyplot
    from matplotlib.pyplot import close

    line, plane, solid = (tfd.to_function(tfl.Grid(BOX[:dim], 8).field(ramp, exterior=ramp)) for dim in (1, 2, 3))
    x, y = pyplot.plot(line)[0].get_paths()[0].vertices.T
    np.testing.assert_allclose(y, x, atol=1e-12)
    assert (x.min(), x.max()) == pytest.approx((-1, 1))
    contours = pyplot.tricontourf(plane)
    assert (contours.zmin, contours.zmax) == pytest.approx((4, 16))
    assert pyplot.tripcolor(plane).axes.dataLim.extents == pytest.approx([-1, 0.5, 1, 1.5])
    assert len(pyplot.triplot(solid.function_space().mesh())) >= 6
    close("all")
