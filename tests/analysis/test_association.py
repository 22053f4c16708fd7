import numpy as np
import pyarrow as pa
import pytest
from formulas import box, play
from in_process import PUZZLES, stored_run

from prt_ray.analysis.association import associations
from prt_ray.analysis.reasons import Reasons
from prt_ray.analysis.sample import Sample
from prt_ray.domain import Domain, Real


def named(sample):
    return sorted(found.name for found in associations(sample) if found.matters)


def sample_of(points, failed):
    domain = Domain.unit_cube(points.shape[1])
    columns = dict(zip(domain.columns, points.T, strict=True))
    columns["case_id"] = np.arange(len(points))
    return Sample(pa.table({"verdict": np.where(failed, "fail", "pass"), **columns}), domain)


@pytest.mark.parametrize("generator", ["prt", "corners", "guided"])
def test_only_the_deciding_dimensions_are_named_when_cases_are_not_independent(tmp_path, generator):
    run = stored_run(tmp_path / "run", f"{PUZZLES}:Needle", 700, generator=generator)
    assert named(Sample.of(run)) == ["d20", "d3"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dimensions", [8, 20])
def test_corners_that_fail_by_chance_or_for_being_corners_name_no_bystander(dimensions, seed):
    points = (play("corners", box(dimensions), lambda x: 1, 500, seed=seed).values + 1) / 2
    luck = np.random.default_rng(seed).random(500)
    is_corner = (points % 1 == 0).all(axis=1)
    assert named(sample_of(points, luck < 0.1)) == []
    assert named(sample_of(points, is_corner & (luck < 0.2))) == []
    assert named(sample_of(points, points[:, :3].sum(axis=1) > 2.7)) == ["0", "1", "2"]


@pytest.mark.parametrize("seed", range(3))
def test_a_direction_is_not_named_for_being_spread_out_in_the_corners_alone(seed):
    ranges = {"push": Real(0, 1, prior="high"), "mass": Real(0, 1), "push_direction": Real(0, 1)}
    points = play("corners", Domain(ranges), lambda x: 1, 600, seed=seed).values
    luck = np.random.default_rng(seed).random(600)
    found = named(sample_of(points, luck < 0.6 * points[:, :2].prod(axis=1) ** 8))
    assert found and "2" not in found


def test_a_dimension_that_only_follows_a_deciding_one_is_not_named():
    points = np.random.default_rng(0).random((1000, 5))
    points[:, 1] = 0.8 * points[:, 0] + 0.2 * points[:, 1]
    assert named(sample_of(points, points[:, 0] > 0.9)) == ["0"]
    assert named(sample_of(points, points[:, 0] + points[:, 4] > 1.5)) == ["0", "4"]


def test_a_band_and_a_mere_tendency_are_found_and_noise_is_not():
    rng = np.random.default_rng(0)
    points, luck = rng.random((2000, 10)), rng.random(2000)
    assert named(sample_of(points, abs(points[:, 2] - 0.4) < 0.02)) == ["2"]
    assert named(sample_of(points, luck < 0.15 * points[:, 7] ** 2)) == ["7"]
    assert named(sample_of(points, luck < 0.05)) == []


@pytest.mark.parametrize("spread", [0, 0.02])
def test_a_family_of_near_copies_is_one_failure(spread):
    rng = np.random.default_rng(0)
    points = rng.random((300, 10))
    points[:50] = points[0] + rng.normal(0, spread, (50, 10))
    assert named(sample_of(points, np.arange(300) < 50)) == []


@pytest.mark.parametrize(
    ("reasons", "groups"),
    [
        (["wall at 3.2", "wall at -4.1e-3", "wall at 4"], ["wall at #"]),
        (["fell at step 7", "fell at step 8"], ["fell at step #"]),
        ([f"{n} m short" for n in range(20)], ["# m short"]),
        (["leg1 broke", "leg2 broke"], ["leg1 broke", "leg2 broke"]),
        (["motor 1 at 0.5", "motor 2 at 0.7"], ["motor 1 at #", "motor 2 at #"]),
    ],
)
def test_reasons_differ_by_their_labels_and_not_by_their_measurements(reasons, groups):
    assert sorted(set(map(Reasons(reasons).group, reasons))) == groups
