"""A cluster's scene as pictures: its frames, and its traces beside the nominal case's."""

import base64
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from prt_ray.analysis.figures import FAILING, Picture, figure
from prt_ray.triage.scenes import QUANTITIES, Scene

NOMINAL = "#33567d"


def frames(scene: Scene) -> list[Picture]:
    return [
        Picture(
            f"data:image/jpeg;base64,{base64.b64encode(frame).decode()}",
            f"step {step:,}" + ": the push" * (step == scene.push_step),
        )
        for step, frame in zip(scene.frame_steps, scene.frames, strict=True)
    ]


def traces(scene: Scene) -> list[Picture]:
    """Those of height, tilt and margin that change; or else the return, which every episode has."""
    *telling, last_resort = QUANTITIES
    changing = [name for name in telling if _changes(scene, name)]
    return [_trace(scene, name) for name in changing or [last_resort]]


def _changes(scene: Scene, name: str) -> bool:
    values = np.array(scene.shrunk[name] + (scene.nominal[name] if scene.nominal else []))
    return np.isfinite(values).any() and np.ptp(values[np.isfinite(values)]) > 1e-6


@figure
def _trace(axes: Any, scene: Scene, name: str) -> str:
    shrunk, nominal = scene.shrunk, scene.nominal
    if nominal:
        axes.plot(nominal["step"], nominal[name], NOMINAL, linewidth=1.2, label="nominal")
    axes.plot(shrunk["step"], shrunk[name], FAILING, marker="X", markevery=[-1], label="failing")
    if scene.push_step is not None:
        axes.axvline(scene.push_step, color="grey", linestyle=":", label="push")
    axes.set(xlabel="step", ylabel=QUANTITIES[name], xlim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0)
    return f"The {name} in the failing case" + ", and in the nominal one" * bool(nominal) + "."
