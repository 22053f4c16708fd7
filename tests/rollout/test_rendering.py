"""The view that follows a robot: all of it stays in the picture, and so does the push."""

import math

import gymnasium as gym
import mujoco
import numpy as np
import pytest
import robot_kit as kit
from support import loaded_setup

from prt_ray import BadInput
from prt_ray.rollout import rendering, video
from prt_ray.rollout.follow_view import FollowView
from prt_ray.rollout.loaded import Request
from prt_ray.rollout.plain import PlainLoop
from prt_ray.subjects.vary.physics import felt_push


@pytest.fixture(scope="module")
def working_backend():
    try:
        return rendering.mujoco_backend()
    except BadInput as reason:
        pytest.skip(str(reason))


@pytest.fixture
def backend(working_backend, monkeypatch):
    monkeypatch.setenv("MUJOCO_GL", working_backend)
    monkeypatch.setattr(rendering, "mujoco_backend", lambda: working_backend)
    return working_backend


def red(frame):
    return (frame[..., 0] > 120) & (frame[..., 1:].max(axis=-1) < 60)


def test_humanoid_is_whole_in_the_picture_wherever_it_runs(backend):
    robot = gym.make("Humanoid-v5").unwrapped
    robot.model.geom_matid[1:], robot.model.geom_rgba[1:] = -1, (1, 0, 0, 1)
    view = FollowView(robot.model, robot.data, backend, 0)
    robot.data.qpos[0] = 60
    rows, columns = np.nonzero(red(frame := view.frame(None)))
    view.close()
    assert 0 < rows.min() < rows.max() < len(frame) - 1 and np.ptp(rows) > len(frame) / 2
    assert 0 < columns.min() < columns.max() < frame.shape[1] - 1


def test_the_push_and_the_progress_are_drawn_without_changing_the_episode(tmp_path, backend):
    vary = {"push": 1, "push_step": 3, "push_direction": 1}
    loaded = loaded_setup(**kit.campaign(tmp_path, max_steps=4, vary=vary))
    request, loop = Request(0, loaded.setup.domain.nominal.tolist()), PlainLoop(loaded)
    camera, frames, steps = video.Camera(tmp_path / "a.mp4"), [], []
    camera._write = lambda frame, times: frames.append(frame)
    filmed = loop.play(request, camera.watcher(video.Storyline(4, "pass", vary), steps.append))
    camera.close()
    assert filmed.result == loop.play(request).result and steps == [0, 2, 4]
    assert [red(frame).sum() > 300 for frame in frames] == [False, False, True]
    played = [(frame[481, :, 2] == 255).mean() for frame in frames]
    assert played == pytest.approx([0, 0.5, 1], abs=0.01)


def test_a_planar_robot_is_shown_the_part_of_a_push_that_it_feels():
    hopper = gym.make("Hopper-v5").unwrapped.model
    assert np.abs(felt_push(hopper, 2, 2 * math.pi / 3)) == pytest.approx([1, math.pi])
    free = mujoco.MjModel.from_xml_string(kit.model_text())
    assert felt_push(free, 2, 1) == pytest.approx((2, 1))
