"""Playing triage's examples once more in this process, to record their scenes."""

import io
import logging
import math
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any

import numpy as np

from prt_ray.agents.spaces import wrappers_of
from prt_ray.errors import BadInput, describe
from prt_ray.rollout import rendering
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.plain import PlainLoop
from prt_ray.rollout.recorder import Recorder
from prt_ray.setup import Setup
from prt_ray.subjects.simulators import root_body, simulation
from prt_ray.triaging.results import Triage
from prt_ray.triaging.scenes import EPISODES_PER_SCENE, QUANTITIES, Scene, Trace
from prt_ray.triaging.shrink import nominal_for

MOST_POINTS = 250
NOMINAL_LENGTH = 1.25
"""How far the nominal case is followed, in lengths of the failing case's episode."""
FRAME_TIMES = (0, 0.35, 0.6, 0.78, 0.91, 1)
"""From the start or the push to the end. They crowd towards the end, where the failure is."""
FRAME_SIZE = (420, 420)
FILMING_SLACK_S = 120.0

logger = logging.getLogger(__name__)


def record(setup: Setup, triage: Triage) -> Iterator[Scene]:
    """A scene for each example that repeats here, as far as the triage's budget reaches."""
    affordable = (triage.effort.budget - triage.effort.episodes) // EPISODES_PER_SCENE
    if not (examples := triage.examples[:affordable]):
        return
    rendering.draw_offscreen()
    timeout = setup.campaign.case_timeout + FILMING_SLACK_S
    loaded = LoadedSetup(setup.changed(case_timeout=timeout))
    for example in examples:
        case, trajectory_hash = np.array(example.case), example.trajectory_hash
        failing, replayed_hash = _trace(loaded, case, example.steps)
        if replayed_hash != trajectory_hash:
            logger.info("The example from case %d did not repeat here.", example.case_id)
            continue
        usual, nominal = nominal_for(case, setup.domain), None
        is_valid = not setup.validity or setup.validity(setup.domain.decode(usual.tolist()))
        if is_valid and (usual != case).any():
            nominal = _trace(loaded, usual, math.ceil(NOMINAL_LENGTH * example.steps))[0]
        varied = setup.conditions(case.tolist()).varied
        is_pushed = varied.get("push") and varied["push_step"] < example.steps
        push_step = int(varied["push_step"]) if is_pushed else None
        times = np.interp(FRAME_TIMES, [0, 1], [push_step or 0, example.steps]).round()
        steps = sorted(set(times.astype(int).tolist()))
        try:
            frames, why_not = _frames(loaded, case, steps, trajectory_hash), None
        except BadInput as error:
            steps, frames, why_not = [], [], str(error)
        yield Scene(
            example.cluster, trajectory_hash, push_step, failing, nominal, steps, frames, why_not
        )


def _trace(loaded: LoadedSetup, case: np.ndarray, steps: int) -> tuple[Trace, str | None]:
    """With the hash of the episode, which is cut off after `steps`."""
    rows: list[tuple[float, ...]] = []
    stride, step, pose = -(-steps // MOST_POINTS), 0, _Pose()

    def watch(env: Any, is_last: bool) -> None:
        nonlocal step
        if is_last or step % stride == 0:
            rows.append((step, *pose.read(env), *(_so_far(env) if step else (math.nan, 0))))
        step += 1

    with closing(PlainLoop(loaded)) as loop:
        outcome = loop.play(Request(0, case.tolist(), max_steps=steps), watch)
    columns = np.array(rows, float).reshape(-1, 1 + len(QUANTITIES)).T.tolist()
    return dict(zip(("step", *QUANTITIES), columns, strict=True)), outcome.trajectory_hash


def _so_far(env: Any) -> tuple[float, float]:
    """The margin and the return, if the episode had ended here."""
    recorder = next(wrapper for wrapper in wrappers_of(env) if isinstance(wrapper, Recorder))
    episode, margin = recorder.episode(), math.nan
    with suppress(Exception):  # A user's margin may need a whole episode, or give None.
        margin = float(recorder.subject.margin(episode))  # type: ignore[arg-type]
    return margin, episode.episode_return


class _Pose:
    """The height of a MuJoCo robot's root, and its tilt from the way that its model stands."""

    _up: np.ndarray | None = None

    def read(self, env: Any) -> tuple[float, float]:
        if not (found := simulation(env)) or (root := root_body(found[0])) is None:
            return math.nan, math.nan
        model, data = found
        if self._up is None:
            import mujoco

            mujoco.mj_kinematics(model, standing := mujoco.MjData(model))
            self._up = standing.xmat[root, 6:].copy()
        upright = float(np.clip(data.xmat[root, 6:] @ self._up, -1, 1))
        return float(data.xpos[root, 2]), math.degrees(math.acos(upright))


def _frames(loaded: LoadedSetup, case: np.ndarray, steps: list[int], expected: str) -> list[bytes]:
    """Raises BadInput, with the cause, unless they are of the episode with the hash `expected`."""
    varied = loaded.setup.conditions(case.tolist()).varied
    frames: list[bytes] = []
    faults: list[Exception] = []
    view, step = None, 0

    def watch(env: Any, is_last: bool) -> None:
        nonlocal view, step
        try:
            view = view or rendering.Viewfinder(env, varied)
            if step in steps:
                frames.append(_as_jpeg(view.picture(env, step)))
            else:
                view.follow()
        except Exception as error:
            faults.append(error)  # The loop would call it the subject's error.
            raise
        step += 1

    with closing(PlainLoop(loaded, render_mode="rgb_array")) as loop:
        outcome = loop.play(Request(0, case.tolist()), watch)
        if view:
            view.close()
    if faults and isinstance(faults[0], BadInput):
        raise faults[0]
    if faults or not outcome.was_judged:
        logger.info("No frames: %s", describe(faults[0]) if faults else outcome.reason)
        raise BadInput("The environment gives no picture with render_mode='rgb_array'.")
    if outcome.trajectory_hash != expected:
        raise BadInput("Rendering changes this simulation, so they would show another episode.")
    return frames


def _as_jpeg(picture: np.ndarray) -> bytes:
    from PIL import Image

    image = Image.fromarray(picture)
    image.thumbnail(FRAME_SIZE)
    image.save(jpeg := io.BytesIO(), "JPEG", quality=85)
    return jpeg.getvalue()
