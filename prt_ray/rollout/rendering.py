"""Filming an episode, on a machine with no screen too."""

import math
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from prt_ray.errors import BadInput, describe

FORMATS = {".mp4": 35, ".gif": 17}
"""The most frames a second in each; a faster environment has frames left out."""
FINAL_PAUSE_S = 1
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
        with suppress(subprocess.SubprocessError):
            subprocess.run(
                [sys.executable, "-P", "-c", _PROBE],
                env=os.environ | {"MUJOCO_GL": backend},
                capture_output=True,
                timeout=60,
                check=True,
            )
            return backend
    cause = f"with MUJOCO_GL={chosen}. Unset it, or install" if chosen else "here. Install"
    raise BadInput(
        f"MuJoCo cannot render {cause} OSMesa or EGL: 'apt-get install libosmesa6' on Debian "
        "and Ubuntu, 'dnf install mesa-libOSMesa' on Fedora."
    )


class Camera:
    """Call it with the environment after each step. The file appears when `finish` succeeds."""

    def __init__(self, path: Path) -> None:
        if path.suffix.lower() not in FORMATS:
            raise BadInput(f"--video must end in .mp4 or .gif, and {path} does not.")
        if os.path.lexists(path):
            raise BadInput(f"{path} exists, and is never overwritten. Give --video a new name.")
        if not os.access(path.absolute().parent, os.W_OK):
            raise BadInput(f"Cannot write {path}. Choose a folder that exists and is writable.")
        os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
        os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
        self._path = path
        self._scratch = path.absolute().with_name(f".{os.getpid()}{path.suffix.lower()}")
        self._encoder: Any = None
        self._fault: Exception | None = None
        self._steps = 0

    def __call__(self, env: Any, is_last: bool) -> None:
        try:
            if not self._encoder:
                self._open(env)
            if is_last or self._steps % self._stride == 0:
                # It rests on the last frame, where the failure is.
                for frame in [_frame(env)] * (
                    math.ceil(FINAL_PAUSE_S * self._fps) if is_last else 1
                ):
                    self._encoder.send(frame)
            self._steps += 1
        except Exception as error:
            self._fault = error  # the loop would call it the subject's error
            raise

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
            if self._encoder:
                self._encoder.close()
            self._scratch.unlink(missing_ok=True)

    def _open(self, env: Any) -> None:
        import imageio_ffmpeg

        if hasattr(env.unwrapped, "mujoco_renderer"):
            os.environ["MUJOCO_GL"] = mujoco_backend()
        fps, suffix = env.metadata.get("render_fps") or 30, self._path.suffix.lower()
        self._stride = math.ceil(fps / FORMATS[suffix])
        self._fps = fps / self._stride
        height, width, _ = _frame(env).shape
        palette = ["-vf", "split[a][b];[a]palettegen[p];[b][p]paletteuse"]
        gif = {"codec": "gif", "pix_fmt_out": "pal8", "output_params": palette, "quality": None}
        self._encoder = imageio_ffmpeg.write_frames(
            str(self._scratch),
            (width, height),
            fps=self._fps,
            ffmpeg_log_level="error",
            **(gif | {"macro_block_size": 1} if suffix == ".gif" else {"macro_block_size": 2}),
        )
        self._encoder.send(None)


def _frame(env: Any) -> np.ndarray:
    frame = env.render()
    if np.ndim(frame) != 3:
        raise TypeError("render() gave no image")
    return np.ascontiguousarray(frame[..., :3], np.uint8)
