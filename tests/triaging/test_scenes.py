import io
import math
from dataclasses import replace

import numpy as np
import pytest
import robot_kit as kit
from in_process import stored_run, triaged
from PIL import Image
from support import TOYS

from prt_ray.errors import BadInput
from prt_ray.reporting import scenes as pictures
from prt_ray.reporting.page import write_report
from prt_ray.rollout import rendering
from prt_ray.triaging import scenes

PUSHED = {"start": False, "push": [0, 12], "push_step": 5, "push_direction": 0}


def first_scene(run):
    found = triaged(run, budget=100)
    return scenes.load(run, found.examples)[0], found.shrunk.to_pylist()[0]


@pytest.fixture
def pushed(tmp_path):
    campaign = kit.campaign(tmp_path, max_steps=40, vary=PUSHED, robot={"max_tilt": 20})
    return stored_run(tmp_path / "run", None, 4, **campaign)


def test_a_pushed_robot_has_frames_and_traces_that_part_from_the_nominal_at_the_push(pushed):
    try:
        rendering.mujoco_backend()
    except BadInput as reason:
        pytest.skip(str(reason))
    scene, shrunk = first_scene(pushed)
    assert scene.push_step == 5 and scene.shrunk["step"] == list(range(shrunk["steps"] + 1))
    for name in ("height", "tilt"):
        assert scene.shrunk[name][:6] == scene.nominal[name][:6]
        assert scene.shrunk[name][6] != scene.nominal[name][6]
    assert scene.shrunk["margin"][-1] == shrunk["margin"] < 0 < scene.nominal["margin"][-1]
    assert scene.shrunk["tilt"][-1] == pytest.approx(20 * (1 - shrunk["margin"]), abs=2)
    assert (scene.frame_steps[0], scene.frame_steps[-1]) == (5, shrunk["steps"])
    first, *_, last = (np.asarray(Image.open(io.BytesIO(frame))) for frame in scene.frames)
    assert first.std() > 10 and (first != last).any()
    assert pictures.frames(scene)[0].caption == "step 5: the push"


def test_without_rendering_the_traces_still_appear(pushed, monkeypatch):
    monkeypatch.setenv("MUJOCO_GL", "none")
    scene, _ = first_scene(pushed)
    assert not scene.frames and len(pictures.traces(scene)) == 3
    write_report(pushed)
    page = (pushed.folder.path / "report.html").read_text()
    assert "There are no frames. MuJoCo cannot render" in page and "The tilt in the" in page


def test_any_environment_has_a_trace_which_belongs_to_one_shrunk_case(tmp_path):
    run = stored_run(tmp_path / "run", f"{TOYS}:Corner", 30)
    scene, shrunk = first_scene(run)
    assert math.isnan(scene.shrunk["height"][-1]) and "no picture" in scene.why_no_frames
    assert scene.shrunk["return"][-1] == shrunk["episode_return"]
    other = replace(triaged(run, budget=100).examples[0], trajectory_hash="another")
    assert not scenes.load(run, [other])
