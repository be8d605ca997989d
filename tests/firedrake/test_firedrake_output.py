"""VTK series, checkpoints and plots, read back by other code."""

from xml.etree import ElementTree

import launch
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


@pytest.mark.ranks(1, 2)
def test_a_series_on_a_users_mesh_takes_fields_and_functions(folder):
    mesh = fd.UnitDiskMesh(1)
    space = fd.FunctionSpace(mesh, "CG", 1)
    grid, pair = tfd.covering_grid(space), fd.Function(space * space, name="pair")
    pair.sub(1).assign(2.0)
    box, u = tfl.Grid([(-1, 1)] * 2, 4).field(ramp, exterior=ramp), grid.field(ramp, exterior=ramp)
    tfd.VTKSeries(folder / "covered.pvd", ["u", "a", "b"]).write(u, pair)
    tfd.VTKSeries(folder / "box.pvd", V=space).write(box)
    series = tfd.VTKSeries(folder / "pair.pvd")
    series.write(pair)
    for name in ("covered", "box"):
        ((_, data),) = read_series(folder / f"{name}.pvd")
        assert data.GetNumberOfCells() == 32
        np.testing.assert_allclose(array(data, "u"), ramp(*vtk_to_numpy(data.GetPoints().GetData()).T[:2]), atol=1e-12)
    assert (array(read_series(folder / "covered.pvd")[0][1], "b") == 2).all()
    assert (array(read_series(folder / "pair.pvd")[0][1], "pair[1]") == 2).all()
    with pytest.raises(ValueError, match="pass V="):
        tfd.VTKSeries(folder / "two.pvd").write(box, pair)
    with pytest.raises(ValueError, match="of the first"):
        series.write(box, box)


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


def loaded_from(path, mesh_name, name, index=None):
    with fd.CheckpointFile(str(path), "r") as file:
        return file.load_function(file.load_mesh(mesh_name), name, idx=index)


def name_of(grid):
    return tfd.function_space(grid).mesh().name


@pytest.mark.ranks(1, 2)
def test_grids_in_one_file_keep_their_own_meshes_and_data(folder):
    path = folder / "all.h5"
    grids = [
        tfl.Grid(BOX[:2], 8),
        tfl.Grid([(0, 2), (0.5, 1.5)], 8),
        tfl.Grid(BOX[:2], 8, domain=lambda x, y: x),
        tfl.Grid(BOX[:2], 8, domain=lambda x, y: -x),
        tfl.Grid(BOX[:2], 6),
        tfl.Grid(BOX[:1], 8),
        tfl.Grid([(0, 1e-9)], 8),
        tfl.Grid([(0, 2e-9)], 8),
    ]
    fields = [grid.field(ramp, exterior=index) for index, grid in enumerate(grids)]
    for index, field in enumerate(fields):
        with fd.CheckpointFile(str(path), "a" if index else "w") as file:
            file.save_function(tfd.to_function(field, name="u"))
    for mesh_name, field in [(fd.DEFAULT_MESH_NAME, fields[0]), *zip(map(name_of, grids), fields, strict=True)]:
        back = tfd.from_function(loaded_from(path, mesh_name, "u"), field.grid)
        assert np.array_equal(back.gather(), field.gather()) and back.exterior == field.exterior


@pytest.mark.ranks(1, 3)
def test_a_meshs_name_follows_from_its_grid_alone():
    """Files are found by it, so it may never change."""
    assert name_of(tfl.Grid(BOX[:2], 8, domain=lambda x, y: x)) == "grid_8x4_d8b948768f5e37b6"


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("order", [1, -1])
def test_a_users_mesh_has_the_first_claim_to_the_default_name(order, folder):
    grid, path = tfl.Grid(BOX[:1], 8), folder / "both.h5"
    spaces = tfd.function_space(grid), fd.FunctionSpace(fd.UnitIntervalMesh(5), "CG", 1)
    with fd.CheckpointFile(str(path), "w") as file:
        for value, space in list(enumerate(spaces, 1))[::order]:
            file.save_function(fd.Function(space * space, name="pair").assign(value))
    for value, mesh_name, size in [(1, name_of(grid), 18), (2, fd.DEFAULT_MESH_NAME, 12)]:
        pair = loaded_from(path, mesh_name, "pair")
        assert pair.function_space().dim() == size and (np.concatenate(pair.dat.data_ro) == value).all()


@pytest.mark.ranks(1, 2)
def test_a_mesh_read_by_the_default_name_is_continued_and_replaces_no_other(folder):
    loaded = []
    for cells in (6, 8):
        space = tfd.function_space(tfl.Grid(BOX[:1], cells))
        with fd.CheckpointFile(str(folder / f"{cells}.h5"), "w") as file:
            file.save_function(fd.Function(space * space, name="pair").assign(1), idx=0)
        with fd.CheckpointFile(str(folder / f"{cells}.h5"), "a") as file:
            loaded.append(file.load_function(file.load_mesh(), "pair", idx=0))
            file.save_function(loaded[-1].assign(2), idx=1)
        for name, index in [(fd.DEFAULT_MESH_NAME, 0), (space.mesh().name, 1)]:
            assert (loaded_from(folder / f"{cells}.h5", name, "pair", index).dat.data_ro[1] == index + 1).all()
    with fd.CheckpointFile(str(folder / "both.h5"), "w") as file:
        file.save_function(loaded[0])
        with pytest.raises(ValueError, match="would be lost"):
            file.save_function(loaded[1])
    assert loaded_from(folder / "both.h5", fd.DEFAULT_MESH_NAME, "pair").function_space().dim() == 14


@pytest.mark.ranks(1, 2)
def test_a_file_of_the_first_release_opens():
    grid = tfl.Grid([(0, 1), (0, 1)], 4)
    loaded = loaded_from(launch.ROOT / "tests" / "data" / "firedrake_v1.h5", fd.DEFAULT_MESH_NAME, "u")
    back = tfd.from_function(loaded, grid)
    assert np.array_equal(back.gather(), grid.field(ramp).gather()) and back.exterior == 0.5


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
