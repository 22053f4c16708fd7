"""Three published policies, in configs/robots/, against a loop of MuJoCo and their runtimes alone.

PRT_RAY_ROBOT_CASES=100 compares that many disturbed cases of each.
"""

import copy
import math
import os

import mujoco
import numpy as np
import pytest
from lanes_kit import assert_faithful
from support import ROOT, loaded_setup, published_robot

from prt_ray import BadInput
from prt_ray.cli.cases import init
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.plain import PlainLoop
from prt_ray.subjects.robot.lanes import RobotLanes

CASES = int(os.environ.get("PRT_RAY_ROBOT_CASES", 2))
METRES = {"g1": 5.80, "go1": 4.95, "h1": 4.41}
DISTURBANCES = {
    "start": True,
    "seed": True,
    "push": [0, 2.5],
    "action_delay": [0, 2],
    "action_noise": [0, 0.1],
    "observation_noise": [0, 0.2],
    "mass": [0.9, 1.2],
    "damping": [0.8, 1.2],
    "motor_strength": [0.8, 1.1],
}


@pytest.fixture(scope="module", params=METRES)
def published(request, reference):
    name = request.param
    model, policy = map(str, published_robot(name))
    config = ROOT / "configs" / "robots" / f"{name}.toml"
    settings = {"agent": policy, "robot": {"model": model}, "vary": DISTURBANCES, "max_steps": 500}
    return name, model, policy, loaded_setup(config, **settings)


def final_state(loop, values, steps):
    """The verdict, the steps, and the bits of the last positions and velocities."""

    def state(subject, episode):
        return np.concatenate([episode.env.data.qpos, episode.env.data.qvel])

    outcome = loop.play(Request(0, values, state, steps))
    return outcome.verdict, outcome.steps, outcome.summary.tolist()


def network(path):
    """A function that makes the policy for one episode."""
    if path.endswith(".pt"):
        import torch

        def fresh():
            module = torch.jit.load(path)
            module.reset_memory()
            # Torch's LSTM rounds differently while it records gradients.
            return torch.no_grad()(lambda x: module(torch.from_numpy(x[None]))[0].numpy().copy())

        return fresh
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options)
    return lambda: lambda seen: session.run(None, {"obs": seen[None]})[0][0]


def observe(name, data, default, command, last):
    """The values, the width of their noise, and their scale."""
    angles, speeds, n = data.qpos[7:] - default, data.qvel[6:], len(default)
    if name == "h1":
        w, x, y, z = data.qpos[3:7]
        down = [2 * (w * y - x * z), -2 * (y * z + w * x), 1 - 2 * (w * w + z * z)]
        phase = 2 * math.pi * 1.25 * data.time
        values = [data.qvel[3:6], down, command, angles, speeds, last, np.sin(phase), np.cos(phase)]
        noise = np.repeat([1, 0, 1, 0], [6, 3, 2 * n, n + 2])
        scale = np.repeat([0.25, 1, 2, 0.25, 1, 0.05, 1], [3, 3, 2, 1, n, n, n + 2])
        return np.hstack(values), noise, scale
    suffix, site = ("_pelvis", "imu_in_pelvis") if name == "g1" else ("", "imu")
    base = [data.sensor(sensor + suffix).data for sensor in ("local_linvel", "gyro")]
    base.append(data.site(site).xmat.reshape(3, 3).T @ [0, 0, -1])
    if name == "go1":
        noise = np.repeat([0.1, 0.2, 0.05, 0.03, 1.5, 0], [3, 3, 3, n, n, n + 3])
        return np.hstack([*base, angles, speeds, last, command]), noise, 1
    phase = 2 * math.pi * 1.5 * data.time
    clock = np.cos(phase), -np.cos(phase), np.sin(phase), -np.sin(phase)
    noise = np.repeat([0.1, 0.2, 0.05, 0, 0.03, 1.5, 0], [3, 3, 3, 3, n, n, n + 4])
    return np.hstack([*base, command, angles, speeds, last, *clock]), noise, 1


def separate_loop(name, nominal_model, policy, case):
    model = copy.copy(nominal_model)
    data = mujoco.MjData(model)
    model.opt.timestep, substeps = (0.004, 5) if name == "go1" else (0.002, 10)
    model.body_mass *= case["mass"]
    model.body_inertia *= case["mass"]
    mujoco.mj_setConst(model, data)
    model.geom_friction[:, 0] *= case["friction"]
    model.pair_friction[:, :2] *= case["friction"]
    model.dof_damping *= case["damping"]
    strength = case["motor_strength"]
    model.jnt_actfrcrange *= strength
    if name == "h1":
        mujoco.mj_resetData(model, data)
        default = np.array([0, 0, -0.1, 0.3, -0.2] * 2)
        kp, kd = np.array([150, 150, 150, 200, 40] * 2), np.array([2, 2, 2, 4, 2] * 2)
    else:
        for part in (model.actuator_gainprm, model.actuator_biasprm, model.actuator_forcerange):
            part *= strength
        mujoco.mj_resetDataKeyframe(model, data, int(name == "g1"))
        default = data.qpos[7:].copy()
    joints = [model.joint(i).name for i in range(1, model.njnt)]
    data.qpos[7:] += [case[joint] for joint in joints]
    data.qvel[6:] += [case[f"{joint}_velocity"] for joint in joints]
    mujoco.mj_forward(model, data)

    sensors, motors = (np.random.default_rng([case["seed"], stream]) for stream in (1, 2))
    command = [case["command_x"], case["command_y"], case["command_yaw"]]
    last = np.zeros(model.nu)
    queue = [last] * case["action_delay"]
    for step in range(200):
        values, noise, scale = observe(name, data, default, command, last)
        n = len(values)
        draws = sensors.standard_normal(n) if name == "h1" else sensors.uniform(-1, 1, n)
        last = policy(((values + case["observation_noise"] * noise * draws) * scale).astype("f"))
        queue.append(last)
        action = queue.pop(0) + case["action_noise"] * motors.standard_normal(model.nu)
        if step == case["push_step"]:
            data.qvel[0] += case["push"] * math.cos(case["push_direction"])
            data.qvel[1] += case["push"] * math.sin(case["push_direction"])
        for _ in range(substeps):
            if name == "h1":
                error = default + 0.25 * action - data.qpos[7:]
                data.ctrl[:] = strength * (kp * error - kd * data.qvel[6:])
            else:
                data.ctrl[:] = default + 0.5 * action
            mujoco.mj_step(model, data)
        if fell := 1 - 2 * (data.qpos[4] ** 2 + data.qpos[5] ** 2) < 0.5:
            break
    return "fail" if fell else "pass", step + 1, [*data.qpos, *data.qvel]


def test_it_walks_as_far_as_published(published):
    name, _, _, loaded = published
    domain = loaded.setup.domain
    case = dict(zip(domain.names, domain.nominal.tolist(), strict=True)) | {"command_x": 0.5}
    verdict, steps, state = final_state(PlainLoop(loaded), list(case.values()), 500)
    assert (verdict, steps) == ("pass", 500)
    assert state[0] == pytest.approx(METRES[name], rel=0.05)


def test_disturbed_cases_equal_a_separate_loop_bit_for_bit(published):
    name, model_path, policy_path, loaded = published
    domain, loop = loaded.setup.domain, PlainLoop(loaded)
    model, fresh_policy = mujoco.MjModel.from_xml_path(model_path), network(policy_path)
    falls = 0
    for values in domain.from_unit(np.random.default_rng(0).random((CASES, len(domain)))).tolist():
        expected = separate_loop(name, model, fresh_policy(), domain.decode(values))
        assert final_state(loop, values, 200) == expected
        falls += expected[0] == "fail"
    print(f"{name}: {CASES} cases are equal, and {falls} of them fall")


def test_its_lanes_and_its_batched_policy_equal_the_plain_loop(published):
    assert_faithful(LoadedSetup(published[3].setup.changed(max_steps=100)), RobotLanes)


def test_a_missing_entry_is_told_beside_the_policys_length(published):
    name, _, _, loaded = published
    robot = loaded.campaign.robot.to_json()
    robot["observation"] = [entry for entry in robot["observation"] if entry["term"] != "gravity"]
    inputs = {"g1": 103, "go1": 48, "h1": 41}[name]
    with pytest.raises(
        BadInput, match=f"takes {inputs} inputs, .* gives {inputs - 3}: .*command 3"
    ):
        LoadedSetup(loaded.setup.changed(robot=robot))


G1 = "unitree-g1/scene_29dof.xml"


@pytest.mark.parametrize(
    ("model", "policy", "metres"),
    [
        (G1, "unitree-lab-g1/exported/policy.onnx", 1.80),
        (G1, "mjlab-g1/policy.onnx", 1.80),
        ("exports/mjlab-g1/g1.xml", "mjlab-g1/policy.onnx", 1.86),
        (G1, "leapp-g1/unitree_g1_velocity_e2e.onnx", 1.56),
        ("unitree-go2w/scene.xml", "rl-sar-go2w/robot_lab/policy.pt", 1.68),
    ],
)
def test_the_draft_of_a_published_export_walks_in_the_fast_lanes(
    tmp_path, reference, model, policy, metres
):
    """`metres` is how far a plain loop got in 4 s."""
    init(tmp_path, reference / "robots" / model, str(reference / "robots/exports" / policy))
    loaded = loaded_setup(tmp_path / "campaign.toml")
    domain = loaded.setup.domain
    case = dict(zip(domain.names, domain.nominal.tolist(), strict=True)) | {"command_x": 0.5}
    verdict, steps, state = final_state(PlainLoop(loaded), list(case.values()), 200)
    assert (verdict, steps) == ("pass", 200)
    assert state[0] == pytest.approx(metres, rel=0.03)
    assert_faithful(
        loaded_setup(tmp_path / "campaign.toml", max_steps=10, vary={"push_step": 2}), RobotLanes
    )
