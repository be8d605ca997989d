import pytest
from reference import grid_of_shape, random_array, refused


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("shape", [(9,), (9, 5), (4, 5, 6)])
def test_plots_show_the_field(shape, folder, comm):
    values = random_array(shape)
    figure = grid_of_shape(shape).field(values).plot(folder / "new" / "u.png", "$\\broken")
    assert (folder / "new" / "u.png").read_bytes().startswith(b"\x89PNG")
    if comm.rank == 0:
        panel = figure.axes[0]
        drawn = panel.lines[0].get_ydata() if len(shape) == 1 else panel.images[0].get_array().T
        assert (drawn == (values[2] if len(shape) == 3 else values)).all()
        assert figure._repr_png_().startswith(b"\x89PNG")
    refused(OSError, "cannot write", grid_of_shape(shape).field(1).plot, folder / "new" / "u.png" / "v.png")
