"""Filming an episode into a video file."""

import math
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from prt_ray.errors import BadInput, describe
from prt_ray.rollout import rendering
from prt_ray.rollout.plain import Watcher

FORMATS = {".mp4": 35, ".gif": 17}
"""The most frames a second in each; a faster environment has frames left out."""
FINAL_PAUSE_S = 1
_STRIP = 30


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
        rendering.draw_offscreen()
        # Some packages read the backend as they are imported, so it is chosen before they are.
        self._backend: str | None = None
        with suppress(BadInput):  # only an environment that turns out to use MuJoCo needs one
            os.environ["MUJOCO_GL"] = self._backend = rendering.mujoco_backend()
        self._path = path
        self._scratch = path.absolute().with_name(f".{os.getpid()}{path.suffix.lower()}")
        self._encoder: Any = None
        self._view: rendering.Viewfinder | None = None
        self._fault: Exception | None = None
        self._step = 0

    def watcher(self, storyline: Storyline, on_step: Callable[[int], None]) -> Watcher:
        """For the plain loop. `on_step` hears how many steps have been filmed."""

        def watch(env: Any, is_last: bool) -> None:
            try:
                if not self._step:
                    self._view = rendering.Viewfinder(env, storyline.varied, self._backend)
                    self._steps_per_s = self._view.steps_per_s
                    self._stride = math.ceil(self._steps_per_s / FORMATS[self._path.suffix.lower()])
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
                "Its environment must support render_mode='rgb_array'. "
                "Leave out --video to replay it without a film."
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

    def _frame(self, env: Any, storyline: Storyline, is_last: bool) -> np.ndarray:
        assert self._view
        step = self._step
        caption = f"step {step:,}" + (f" of {storyline.steps:,}" if storyline.steps else "")
        if push := self._view.push(step):
            caption += f", push of {push[0]:.2f} m/s"
        caption += f": {storyline.ending}" if is_last else ""
        picture = self._view.picture(env, step)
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


def _captioned(picture: np.ndarray, caption: str, share: float) -> np.ndarray:
    """`picture` above a strip with the caption and a bar for the share that has been played."""
    from PIL import Image, ImageDraw, ImageFont

    height, width, _ = picture.shape
    frame = Image.new("RGB", (width, height + _STRIP), "black")
    frame.paste(Image.fromarray(picture))
    draw, font = ImageDraw.Draw(frame), ImageFont.load_default(15 if width >= 400 else 10)
    draw.rectangle((0, height, width, height + 3), "dimgray")
    draw.rectangle((0, height, width * min(share, 1), height + 3), "deepskyblue")
    draw.text((6, height + 7), " ".join(caption.split()), "white", font)
    return np.asarray(frame)
