"""Dense depth, and the floor plan that is drawn from it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from vio_node.evaluation.results import Results
from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.mapping.mapper import Mapper
from vio_node.mapping.occupancy.dense import Depths
from vio_node.mapping.occupancy.floor_plan import FREE, OCCUPIED, UNKNOWN, FloorPlan
from vio_node.mapping.occupancy.log_odds import LogOddsGrid
from vio_node.mapping.occupancy.scan import Scan
from vio_node.mapping.store.atlas import Atlas
from vio_node.mapping.store.map_file import read_map, write_map
from vio_node.pipeline import Pipeline
from vio_node.settings import MapSettings, configure
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig

LEVEL = Pose(rotations.OPTICAL, np.zeros(3))
HEIGHT_M = 0.4


def scan_of(wall_m=4.0, person=None, shiny=False):
    """A camera above a floor, facing a wall. A shiny floor shows the wall's mirror image."""
    x, y = (grid.ravel() for grid in np.meshgrid(np.arange(-0.8, 0.8, 0.006), np.arange(-0.5, 0.5, 0.006)))
    inverse = np.full(len(x), 1 / wall_m) if shiny else np.maximum(1 / wall_m, y / HEIGHT_M)
    if person is not None:
        inverse[(abs(2.0 * x + person) < 0.2) & (y < HEIGHT_M / 2.0)] = 1 / 2.0
    depths = Depths(np.column_stack([x, y, np.ones(len(x))]), inverse, np.zeros((len(x), 2)), 0.005, 0.006)
    view = SimpleNamespace(up=LEVEL.R[2], colours=lambda pixels: np.zeros((len(pixels), 3), np.uint8))
    return Scan.of(depths, view, MapSettings())


def plan_of(scans):
    log_odds = LogOddsGrid(replace(Atlas().cells, side_m=0.05), 0.08)
    for scan in scans:
        log_odds.add(scan, LEVEL)
    return FloorPlan.of(Atlas(), log_odds.cells(), MapSettings())


def value_at(plan, *point):
    column, row = ((np.array(point[:2]) - plan.origin) / plan.resolution_m).astype(int)
    return plan.cells[row, column]


def occupied(plan):
    return plan.origin + (np.argwhere(plan.cells == OCCUPIED)[:, ::-1] + 0.5) * plan.resolution_m


@pytest.mark.parametrize("shiny", [False, True])
def test_a_wall_is_marked_and_the_floor_before_it_is_free(shiny):
    plan = plan_of([scan_of(shiny=shiny)] * 3)
    assert [value_at(plan, ahead, 0.5) for ahead in (1.0, 3.5, 4.0, 4.3)] == [FREE, FREE, OCCUPIED, UNKNOWN]
    assert_allclose(occupied(plan)[:, 0], 4.0, atol=0.2)


def test_a_person_who_walks_by_is_no_wall_but_one_who_stays_is():
    assert occupied(plan_of([scan_of(person=side) for side in np.arange(-1.2, 1.3, 0.3)]))[:, 0].min() > 3.7
    assert value_at(plan_of([scan_of(person=0.5)] * 3), 2.0, 0.5) == OCCUPIED


def test_a_rooms_walls_are_drawn_where_the_map_has_them_and_saved(tmp_path):
    rig, settings = make_rig(halved=True), configure({"map.enabled": True})
    simulation, mapper = Simulation(rig, Scenario("circle", 6.0, camera_hz=10.0)), Mapper(rig, settings)
    results = Results("room", rig, settings)
    for estimate in Pipeline(rig, settings, mapper=mapper).run(simulation.events()):
        results.add(estimate)
    T_truth_map = simulation.T_truth_map(results.trajectory())

    points = mapper.occupancy.cloud()[0]
    assert len(points) > 10 * len(mapper.atlas.landmarks)
    assert np.median(simulation.room.distance(T_truth_map.apply(points))) < 0.1

    write_map(tmp_path / "room.viomap", mapper.compact().joined)
    atlas = read_map(tmp_path / "room.viomap")
    walls = occupied(FloorPlan.of(atlas, atlas.cells, settings.map))
    distances = simulation.room.distance(T_truth_map.apply(np.column_stack([walls, np.zeros(len(walls))])))
    assert len(walls) > 500 and np.percentile(distances, 90) < 0.3

    # As a loop would.
    mapper.atlas.move(slice(None), Pose(np.eye(3), np.array([1.0, 0.0, 0.0])))
    redrawn = occupied(FloorPlan.of(mapper.atlas, mapper.occupancy.cells(), settings.map))
    assert_allclose(redrawn.mean(axis=0) - walls.mean(axis=0), [1.0, 0.0], atol=0.02)
