"""Filming an episode, on a machine with no screen too."""

import logging
import math
import os
import subprocess
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from prt_ray.errors import BadInput, describe
from prt_ray.rollout.plain import Watcher
from prt_ray.subjects.simulators import root_body, simulation
from prt_ray.subjects.vary.physics import felt_push

if TYPE_CHECKING:
    from prt_ray.rollout.follow_view import FollowView

log = logging.getLogger(__name__)

FORMATS = {".mp4": 35, ".gif": 17}
"""The most frames a second in each; a faster environment has frames left out."""
FINAL_PAUSE_S = 1
PUSH_S = 0.6
"""How long a push's arrow stays, though the push itself takes no time."""
_STRIP = 30
_PROBE = """
import mujoco
model = mujoco.MjModel.from_xml_string("<mujoco/>")
renderer = mujoco.Renderer(model, 16, 16)
renderer.render()
renderer.close()
"""


def mujoco_backend() -> str:
    """A value of MUJOCO_GL that works. Each is tried in a process, since a bad one can crash."""
    usual = ["cgl", "glfw"] if sys.platform == "darwin" else ["egl", "osmesa", "glfw"]
    chosen = os.environ.get("MUJOCO_GL")
    for backend in [chosen] if chosen else usual:
        try:
            subprocess.run(
                [sys.executable, "-P", "-c", _PROBE],
                env=os.environ | {"MUJOCO_GL": backend},
                capture_output=True,
                timeout=60,
                check=True,
            )
        except subprocess.SubprocessError as error:
            log.info("MuJoCo cannot render with %s: %r", backend, getattr(error, "stderr", error))
        else:
            return backend
    cause = f"with MUJOCO_GL={chosen}. Unset it, or install" if chosen else "here. Install"
    raise BadInput(
        f"MuJoCo cannot render {cause} OSMesa or EGL: 'apt-get install libosmesa6' on Debian "
        "and Ubuntu, 'dnf install mesa-libOSMesa' on Fedora."
    )


@dataclass(frozen=True)
class Storyline:
    """What is known of an episode before it is filmed."""

    steps: int | None
    ending: str
    """The verdict in words, for the last frame."""
    varied: Mapping[str, Any]
    """Its values of [vary], which may hold a push."""


class Camera:
    """Films one episode into `path`, where the file appears only once it is whole.

    Make it before the subject is loaded:

        camera = Camera(Path("fall.mp4"))
        loop.play(request, camera.watcher(storyline, on_step=print))
        camera.finish()
    """

    def __init__(self, path: Path) -> None:
        if path.suffix.lower() not in FORMATS:
            raise BadInput(f"--video must end in .mp4 or .gif, and {path} does not.")
        if os.path.lexists(path):
            raise BadInput(f"{path} exists, and is never overwritten. Give --video a new name.")
        if not os.access(path.absolute().parent, os.W_OK):
            raise BadInput(f"Cannot write {path}. Choose a folder that exists and is writable.")
        # Not "dummy", under which highway-env draws nothing.
        os.environ.setdefault("SDL_VIDEODRIVER", "offscreen")
        os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
        # Some packages read the backend as they are imported, so it is chosen before they are.
        self._backend: str | None = None
        with suppress(BadInput):  # only an environment that turns out to use MuJoCo needs one
            os.environ["MUJOCO_GL"] = self._backend = mujoco_backend()
        self._path = path
        self._scratch = path.absolute().with_name(f".{os.getpid()}{path.suffix.lower()}")
        self._encoder: Any = None
        self._model: Any = None
        self._view: FollowView | None = None
        self._fault: Exception | None = None
        self._step = 0

    def watcher(self, storyline: Storyline, on_step: Callable[[int], None]) -> Watcher:
        """For the plain loop. `on_step` hears how many steps have been filmed."""

        def watch(env: Any, is_last: bool) -> None:
            try:
                if not self._step:
                    self._prepare(env, storyline)
                if is_last or self._step % self._stride == 0:
                    frame = self._frame(env, storyline, is_last)
                    # It rests on the last frame, where the failure is.
                    pause = math.ceil(FINAL_PAUSE_S * self._steps_per_s / self._stride)
                    self._write(frame, pause if is_last else 1)
                    on_step(self._step)
                self._step += 1
            except Exception as error:
                self._fault = error  # the loop would call it the subject's error
                raise

        return watch

    def finish(self) -> None:
        try:
            if self._fault:
                raise self._fault
            if not self._encoder:
                raise BadInput("The episode ends in an error before its first frame.")
            self._encoder.close()
            self._scratch.replace(self._path)
        except BadInput:
            raise
        except Exception as error:
            raise BadInput(
                f"The episode cannot be filmed: {describe(error)}. "
                "Its environment must support render_mode='rgb_array'."
            ) from None
        finally:
            self.close()

    def close(self) -> None:
        """Free the encoder and the view, and drop a film that is not whole."""
        for part in (self._encoder, self._view):
            if part:
                part.close()
        self._encoder = self._view = None
        self._scratch.unlink(missing_ok=True)

    def _prepare(self, env: Any, storyline: Storyline) -> None:
        self._steps_per_s = env.metadata.get("render_fps") or 30
        self._stride = math.ceil(self._steps_per_s / FORMATS[self._path.suffix.lower()])
        if found := simulation(env):
            backend = self._backend or mujoco_backend()
            self._model = found[0]
            has_push = bool(storyline.varied.get("push"))
            if _needs_following(env.unwrapped, found[0], has_push):
                from prt_ray.rollout.follow_view import FollowView

                is_free = has_push and _root_freedoms(found[0]) == 6
                direction = storyline.varied["push_direction"] if is_free else 0.0
                self._view = FollowView(*found, backend, direction)

    def _frame(self, env: Any, storyline: Storyline, is_last: bool) -> np.ndarray:
        step, varied, push = self._step, storyline.varied, None
        caption = f"step {step:,}" + (f" of {storyline.steps:,}" if storyline.steps else "")
        since_push = step - varied["push_step"] if self._model and varied.get("push") else -1
        if 0 <= since_push <= PUSH_S * self._steps_per_s:
            push = felt_push(self._model, varied["push"], varied["push_direction"])
            caption += f", push of {push[0]:.2f} m/s"
        if self._view:
            picture = self._view.frame(push)
        elif np.ndim(picture := env.render()) != 3:
            raise TypeError("render() gave no image")
        caption += f": {storyline.ending}" if is_last else ""
        return _captioned(picture, caption, step / (storyline.steps or math.inf))

    def _write(self, frame: np.ndarray, times: int) -> None:
        if not self._encoder:
            import imageio_ffmpeg

            palette = ["-vf", "split[a][b];[a]palettegen[p];[b][p]paletteuse"]
            gif = {"codec": "gif", "pix_fmt_out": "pal8", "output_params": palette, "quality": None}
            is_gif = self._path.suffix.lower() == ".gif"
            self._encoder = imageio_ffmpeg.write_frames(
                str(self._scratch),
                frame.shape[1::-1],
                fps=self._steps_per_s / self._stride,
                ffmpeg_log_level="error",
                **(gif | {"macro_block_size": 1} if is_gif else {"macro_block_size": 2}),
            )
            self._encoder.send(None)
        for _ in range(times):
            self._encoder.send(frame)


def _needs_following(env: Any, model: Any, has_push: bool) -> bool:
    """If it has no picture of its own, or only Gymnasium's, whose camera a robot walks out of.

    Another package's picture is kept, since it shows the task, such as a maze and its goal.
    """
    if "rgb_array" not in env.metadata.get("render_modes", ()):
        return True
    is_stock = type(env).render.__module__ == "gymnasium.envs.mujoco.mujoco_env"
    has_chosen_camera = is_stock and (env.camera_id, env.camera_name) != (None, None)
    return is_stock and (has_push or (not has_chosen_camera and _root_freedoms(model) >= 3))


def _root_freedoms(model: Any) -> int:
    """6 for a robot that moves freely, and 3 for one that moves in a plane."""
    return int(model.body_dofnum[root_body(model) or 0])


def _captioned(picture: np.ndarray, caption: str, share: float) -> np.ndarray:
    """`picture` above a strip with the caption and a bar for the share that has been played."""
    from PIL import Image, ImageDraw, ImageFont

    height, width, _ = picture.shape
    frame = Image.new("RGB", (width, height + _STRIP), "black")
    frame.paste(Image.fromarray(np.ascontiguousarray(picture[..., :3], np.uint8)))
    draw, font = ImageDraw.Draw(frame), ImageFont.load_default(15 if width >= 400 else 10)
    draw.rectangle((0, height, width, height + 3), "dimgray")
    draw.rectangle((0, height, width * min(share, 1), height + 3), "deepskyblue")
    draw.text((6, height + 7), " ".join(caption.split()), "white", font)
    return np.asarray(frame)
