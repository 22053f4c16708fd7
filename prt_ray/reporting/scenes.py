"""Scenes for the page: the film that opens it, and any scene's frames and traces."""

import base64
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from prt_ray.analysis.figures import FAILING, Picture, figure
from prt_ray.text import count, listed
from prt_ray.triaging.findings import lengths, moves
from prt_ray.triaging.results import Cluster, Example, Triage, shown
from prt_ray.triaging.scenes import QUANTITIES, Scene

NOMINAL = "#33567d"
MOST_MOVES = 4


@dataclass(frozen=True)
class Film:
    """One failing case, in words and frames, and what `replay` needs to play it."""

    sentences: list[str]
    frames: list[Picture]
    case_id: int
    is_shrunk: bool


def first_film(triage: Triage, scenes: dict[int | None, Scene]) -> Film:
    """The failure that opens the report. If it lies outside the headline rule, it says so."""
    if not triage.examples:  # No failure repeated, so none was shrunk.
        largest = triage.clusters[0]
        said = [_about_cluster(triage, largest), "None of them repeated when played again."]
        return Film(said, [], largest.first_case_id, is_shrunk=False)
    example = triage.examples[0]
    if example.cluster is None:
        said = [_about_rule_example(triage, example)]
    else:
        cluster = triage.clusters[example.cluster]
        said = [_about_cluster(triage, cluster), *_about_shrunk(triage, cluster, example)]
    scene = scenes.get(example.cluster)
    is_shrunk = example.cluster is not None and bool(triage.domain.quantities.any())
    return Film(said, frames(scene) if scene else [], example.case_id, is_shrunk)


def _about_cluster(triage: Triage, cluster: Cluster) -> str:
    ending = f"as “{cluster.reasons[0]}” after {lengths(cluster)}."
    if len(triage.clusters) == 1:
        return f"The failures end {ending}"
    which = f"cluster {cluster.number}" if cluster.number else "the largest cluster"
    verb = "ends" if cluster.size == 1 else "end"
    failures = count(len(triage.failures), "failure")
    return f"{cluster.size:,} of the {failures}, {which}, {verb} {ending}"


def _about_shrunk(triage: Triage, cluster: Cluster, example: Example) -> list[str]:
    if not triage.domain.quantities.any():
        return []
    moved = f"only {moves(cluster, MOST_MOVES)}" if cluster.moved else "nothing"
    said = [f"Case {example.case_id} still fails with {moved} moved from the nominal case."]
    if triage.is_in_headline(example):
        said.append("That lies inside the headline's rule.")
    elif triage.headline:
        said.append("That lies outside the headline's rule. Run triage again for a case inside it.")
    return said


def _about_rule_example(triage: Triage, example: Example) -> str:
    assert triage.headline
    domain = triage.domain
    case, nominal = domain.decode(example.case), domain.decode(domain.nominal.tolist())
    values = [f"{name} = {shown(case[name], nominal[name])}" for name in triage.headline.conditions]
    return (
        f"Case {example.case_id} lies inside the headline's rule, with {listed(values)}. As the "
        f"run played it, it ends as “{example.reason}” after {count(example.steps, 'step')}."
    )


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
