"""Measure how often the diagnosis names the change that undoes a mistake in a robot's description.

    python scripts/wrong_ports.py CAMPAIGN.toml...    # each must describe its robot rightly
    python scripts/wrong_ports.py g1 go1 h1           # configs/robots/, with the reference files
    python scripts/wrong_ports.py mjlab-g1            # the draft of an export among those files

It puts one mistake at a time into each description, plays the trial and the search as a launch
does, and counts a mistake as found if pasting the named settings restores the right description's
walk, number for number. Ray is not used.

Two mistakes need a history and one needs gains, which many robots lack. So a policy without a
history is given five frames of each entry and reads the newest, and a model's own servos are
written out as kp and kd. Those rows are marked with *.
"""

import argparse
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from in_process import diagnosed
from support import REFERENCE, ROOT, published_robot, setup_of

from prt_ray.campaign.reading import merged, parse_assignments
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.trials import DiagnosisLoop, trial_notes
from prt_ray.setup import Setup
from prt_ray.subjects.robot.template import draft

FRAMES = 5
EXPORTS = {
    "unitree-lab-g1": ("unitree-g1/scene_29dof.xml", "exported/policy.onnx"),
    "mjlab-g1": ("exports/mjlab-g1/g1.xml", "policy.onnx"),
    "leapp-g1": ("unitree-g1/scene_29dof.xml", "unitree_g1_velocity_e2e.onnx"),
    "rl-sar-go2w": ("unitree-go2w/scene.xml", "robot_lab/policy.pt"),
}
"""The model and the policy of each."""

Table = dict[str, Any]


def entry(robot: Table, word: str) -> Table:
    return next(e for e in robot["observation"] if word in (e["term"] or e["sensor"] or ""))


def times(value: Any, factor: float) -> Any:
    if isinstance(value, dict):
        return {name: item * factor for name, item in value.items()}
    return np.multiply(value, factor).tolist()


def other_order(model: Any) -> list[int]:
    """MuJoCo's order for a policy that has another, and else Isaac Lab's."""
    ids = model.joints.ids[: model.joints.count]
    if (np.diff(ids) < 0).any():
        return np.argsort(ids).tolist()

    def depth(body: int) -> int:
        return 1 + depth(model.model.body_parentid[body]) if body else 0

    return np.argsort([depth(body) for body in model.model.jnt_bodyid[ids]], kind="stable").tolist()


def swap_terms(robot: Table, model: Any) -> None:
    entries = robot["observation"]
    one, other = (entries.index(entry(robot, word)) for word in ("gravity", "command"))
    entries[one], entries[other] = entries[other], entries[one]


def other_layout(robot: Table, model: Any) -> None:
    whole, own = robot["history"], robot["observation"][0]["history"]
    robot["history"] = own
    for each in robot["observation"]:
        each["history"] = whole


def reverse_history(robot: Table, model: Any) -> None:
    is_oldest_first = robot["history_order"] == "oldest_first"
    robot["history_order"] = "newest_first" if is_oldest_first else "oldest_first"


def scale_entry(word: str, factor: float) -> Callable[[Table, Any], None]:
    def scale(robot: Table, model: Any) -> None:
        entry(robot, word)["scale"] = times(entry(robot, word)["scale"], factor)

    return scale


def misscale_velocities(robot: Table, model: Any) -> None:
    """Unscaled, or with legged_gym's scale where the training had none."""
    velocities = entry(robot, "joint_velocities")
    velocities["scale"] = 0.05 if np.all(np.equal(velocities["scale"], 1)) else 1.0


def reorder_joints(robot: Table, model: Any) -> None:
    robot["joints"] = [model.joints.names[index] for index in other_order(model)]


def scale_actions(factor: float) -> Callable[[Table, Any], None]:
    return lambda robot, _: robot.update(action_scale=times(robot["action_scale"], factor))


def make_absolute(robot: Table, model: Any) -> None:
    entry(robot, "joint_positions")["absolute"] = True


def reorder_gains(robot: Table, model: Any) -> None:
    for key in ("kp", "kd"):
        values = model.joints.values(key, robot[key])[other_order(model)].tolist()
        by_name = dict(zip(model.joints.names, values, strict=False))
        robot[key] = robot[key] | by_name if isinstance(robot[key], dict) else values


MISTAKES = {
    "terms swapped": swap_terms,
    "history layout": other_layout,
    "gravity's sign": scale_entry("gravity", -1),
    "joint velocities' scale": misscale_velocities,
    "joint order": reorder_joints,
    "action scale doubled": scale_actions(2),
    "action scale halved": scale_actions(0.5),
    "history reversed": reverse_history,
    "absolute angles": make_absolute,
    "gains in the wrong order": reorder_gains,
}
MILD_MISTAKES = {
    "half the control rate": lambda robot, _: robot.update(substeps=robot["substeps"] * 2),
    "twice the control rate": lambda robot, model: robot.update(
        timestep=model.model.opt.timestep / 2
    ),
    "command doubled": scale_entry("command", 2),
    "joint velocities doubled": scale_entry("joint_velocities", 2),
}


class Port:
    """A right description, which may be extended so that a mistake can be made in it."""

    def __init__(self, setup: Setup, mistake: str | None = None) -> None:
        self._setup, self.model = setup, setup.subject.make_env().robot
        self.right = robot = setup.campaign.robot.to_json()
        self._agent = LoadedSetup(setup).agent
        has_history = robot["history"] != 1 or robot["observation"][0]["history"] != 1
        self.is_extended = False
        if mistake in ("history layout", "history reversed") and not has_history:
            self._add_history()
        if mistake == "gains in the wrong order" and robot["kp"] is None:
            self._write_out_servos()

    def _add_history(self) -> None:
        sizes = [each.size for each in self._setup.subject.make_env().inputs.entries]
        ends = FRAMES * np.cumsum(sizes)
        newest = np.concatenate([np.arange(e - n, e) for e, n in zip(ends, sizes, strict=True)])
        new_policy = self._agent.policy

        def policy() -> Any:
            act = new_policy()
            return lambda observation: act(observation[newest])

        self._agent.policy, self.is_extended = policy, True
        for each in self.right["observation"]:
            each["history"] = FRAMES

    def _write_out_servos(self) -> None:
        joints = self.model.joints
        bias = -self.model.model.actuator_biasprm[joints.actuators[: joints.count]]
        self.right |= {"kp": bias[:, 1].tolist(), "kd": np.abs(bias[:, 2]).tolist()}
        self.is_extended = True

    def loaded(self, robot: Table) -> LoadedSetup:
        loaded = LoadedSetup(self._setup)
        loaded.setup, loaded.agent = self._setup.changed(robot=robot), self._agent
        loaded.campaign, loaded.subject = loaded.setup.campaign, loaded.setup.subject
        return loaded

    def walk(self, robot: Table) -> list[float]:
        return DiagnosisLoop(self.loaded(robot)).play(Request(0, [0, 0])).summary or [0, 0]


def try_mistake(setup: Setup, mistake: str) -> str:
    port = Port(setup, mistake)
    wrong = setup.campaign.robot.parse(port.right).to_json()
    (MISTAKES | MILD_MISTAKES)[mistake](wrong, port.model)
    right_walk, wrong_walk, started = port.walk(port.right), port.walk(wrong), time.process_time()
    remedy = diagnosed(port.loaded(wrong))
    seconds = time.process_time() - started
    if not remedy:
        verdict = "no effect" if wrong_walk == right_walk else "still walks"
    elif not remedy.settings:
        verdict = "none named"
    else:
        pasted = merged(wrong, parse_assignments(remedy.settings)["robot"])
        verdict = "found" if port.walk(pasted) == right_walk else "ANOTHER NAMED"
    said = remedy.said.partition(". ")[0] if remedy and remedy.settings else ""
    name = mistake + "*" * port.is_extended
    print(f"  {name:26} {wrong_walk[1]:.2f} {verdict:13} {seconds:3.0f} CPU-s  {said}", flush=True)
    return verdict


def setup_for(name: str) -> Setup:
    if name.endswith(".toml"):
        return setup_of(name)
    if name in EXPORTS:
        robots, (model, policy) = REFERENCE.absolute() / "robots", EXPORTS[name]
        with tempfile.TemporaryDirectory() as folder:
            text, _ = draft(robots / model, str(robots / "exports" / name / policy), Path(folder))
            (campaign := Path(folder, "campaign.toml")).write_text(text, "utf-8")
            return setup_of(campaign)
    model, policy = map(str, published_robot(name))
    return setup_of(ROOT / "configs/robots" / f"{name}.toml", agent=policy, robot={"model": model})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("campaigns", nargs="+")
    parser.add_argument("--only", action="append", choices=MISTAKES, help="just these mistakes")
    parser.add_argument("--force", action="store_true", help="search the right description too")
    parser.add_argument("--mild", action="store_true", help="milder mistakes, in place of the ten")
    options = parser.parse_args()
    mistakes = options.only or (MILD_MISTAKES if options.mild else MISTAKES)
    for name in options.campaigns:
        port = Port(setup := setup_for(name))
        loaded = port.loaded(port.right)
        print(f"{name}: the right description scores {port.walk(port.right)[1]:.2f}.")
        print(f"  Its notes: {trial_notes(loaded) or 'none'}")
        if options.force:
            print(f"  A search proposes: {diagnosed(loaded, force=True).settings or 'nothing'}")
        verdicts = Counter(try_mistake(setup, mistake) for mistake in mistakes)
        print(f"{name}: {dict(verdicts)}\n", flush=True)


if __name__ == "__main__":
    main()
