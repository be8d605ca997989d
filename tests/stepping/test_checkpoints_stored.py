"""Files of every format version, as their own releases wrote them. tests/data/checkpoint_models.py has the models."""

import inspect
import runpy
from pathlib import Path

import h5py
import numpy as np
import pytest
from reference import refused

import tfl_petsc as tfl

DATA = Path(__file__).parents[1] / "data"
SCRIPT = runpy.run_path(str(DATA / "checkpoint_models.py"))
MODELS = {make.__name__: make for make in SCRIPT["MODELS"]}
FILES = sorted(DATA.glob("v*/*.h5"))


def stepper_of(model):
    return tfl.TimeStepper(model, (0.0,) * len(model.names))


def assert_holds_the_file(stepper, path):
    inside = stepper.model.grid.field(1.0).gather() == 1
    with h5py.File(path) as file:
        for index, field in enumerate(stepper.fields):
            stored = file[f"fields/{index}"][tuple(map(slice, inside.shape))]
            assert (field.gather() == stored)[inside].all()
    assert (stepper.time, stepper.ts.getStepNumber()) == (SCRIPT["END"], 4)


def test_every_model_has_a_file():
    assert {path.stem for path in FILES if path.parent.name == "v1"} == set(MODELS)
    assert any(path.parent.name == "v2" for path in FILES)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_file_loads_and_is_saved_in_the_current_format(path, folder):
    stepper = stepper_of(MODELS[path.stem]())
    stepper.load(path)
    assert_holds_the_file(stepper, path)
    stepper.save(folder / "run.h5")
    stepper.load(folder / "run.h5")
    assert_holds_the_file(stepper, path)
    with h5py.File(folder / "run.h5") as file:
        assert file.attrs["format_version"] == 2


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_file_is_refused_for_another_model(path):
    make = MODELS[path.stem]
    # A Field has no values at the boundary nodes that version 1 counted in, 4 of 73 here.
    factor = 1.3 if (path.parent.name, path.stem) == ("v1", "through_nodes_with_fields") else 1.001
    for name, parameter in inspect.signature(make).parameters.items():
        stepper = stepper_of(make(**{name: factor * parameter.default}))
        refused(tfl.CheckpointError, "another model", stepper.load, path)
        assert stepper.time == 0
    stepper.load(path, check_model=False)
    assert_holds_the_file(stepper, path)


def test_version_1_knows_its_domain_and_its_box():
    for name, grid in (
        ("through_nodes", SCRIPT["square"](20, lambda x, y: x * x + y * y - 0.27)),
        ("through_nodes", SCRIPT["square"](20)),
        ("local_terms", SCRIPT["square"](10, lambda x, y: x + y - 1.5)),
        ("local_terms", tfl.Grid([(-1, 1), (-1, 0.8)], 10)),
    ):
        stepper = stepper_of(tfl.ReactionDiffusion(None, grid=grid))
        refused(tfl.CheckpointError, "another grid", stepper.load, DATA / "v1" / f"{name}.h5", check_model=False)


def test_version_1_allows_another_order_and_rounding():
    grid = tfl.Grid([(0, 0.1 * 3 * 10)], 16)
    first = SCRIPT["laplacian"](grid, 0.5, 1.0, gamma=1.5)
    op = SCRIPT["laplacian"](grid, 1.8, 2.0, boundary_correction=True) + 3 * (0.1 * first)
    stepper = stepper_of(tfl.ReactionDiffusion(op, exterior=tfl.Exterior(lambda x: np.exp(x) ** 0.5, tolerance=1e-5)))
    stepper.load(DATA / "v1" / "line.h5")
    assert stepper.time == SCRIPT["END"]
