"""A small robot and controller of our own, with what makes real models awkward.

A ball comes first in the scene, a passive tail lies between the legs, the actuators are in another
order than the joints, and the names hold odd characters.
"""

import numpy as np

LEGS = ["front/left hip", "front.right (hip)", 'rear "left" hip', "rear_right_hüfte"]
DEFAULTS = [-0.1, -0.15, 0.2, 0.25]
ACTUATOR_ORDER = [2, 0, 3, 1]
SERVO = 'position kp="30" kv="0.5" ctrlrange="-1 1"'


def model_text(actuator=SERVO):
    names = [name.replace('"', "&quot;") for name in LEGS]
    legs = [
        f'<body name="leg{i}" pos="{x} {y} 0"><joint name="{name}" range="-0.8 0.8"/>'
        '<geom type="capsule" size=".02" fromto="0 0 0 0 0 -.25"/></body>'
        for i, (name, x, y) in enumerate(
            zip(names, [0.2, 0.2, -0.2, -0.2], [0.1, -0.1] * 2, strict=True)
        )
    ]
    actuators = "".join(f'<{actuator} joint="{names[i]}"/>' for i in ACTUATOR_ORDER)
    angles = "{} {} 0.3 {} {}".format(*DEFAULTS)
    return f"""<mujoco><compiler angle="radian"/>
<default><joint axis="0 1 0" damping=".1" armature=".01"/><geom contype="0"/></default>
<worldbody>
  <body name="ball" pos="2 2 .1"><freejoint/><geom size=".1"/></body>
  <body name="trunk" pos="0 0 .3"><freejoint/><site name="imu" euler="0 0 1"/>
    <geom type="box" size=".2 .1 .03" conaffinity="0"/>{legs[0]}{legs[1]}
    <body name="tail" pos="-.2 0 .05"><joint name="tail" stiffness="1"/>
      <inertial pos="-.05 0 0" mass=".1" diaginertia=".001 .001 .001"/></body>{legs[2]}{legs[3]}
  </body>
</worldbody>
<actuator>{actuators}</actuator>
<sensor><velocimeter name="speed" site="imu"/><gyro name="gyro" site="imu"/></sensor>
<keyframe><key name="stand" time="3" qpos="2 2 .1 1 0 0 0  0 0 .27 1 0 0 0 {angles}"
  ctrl=".2 -.1 .25 -.15"/></keyframe>
</mujoco>"""


SCENE = """<mujoco><include file="parts/robot.xml"/><worldbody><light pos="0 0 3"/>
<geom name="floor" type="plane" size="5 5 1" contype="1"/></worldbody></mujoco>"""

CONTROLLER = """
import numpy as np

def weights(actions, inputs):
    return np.random.default_rng(0).normal(0, 0.15 / np.sqrt(inputs), (actions, inputs))

def act(observation):
    assert observation.dtype == np.float32
    return np.tanh(weights(4, len(observation)) @ observation).astype(np.float32)

def act_on_two(observation):
    return act(observation)[:2]

def still(observation):
    return np.zeros(4)

def splay(observation):
    return np.array([-2.0, -2.0, 2.0, 2.0])

def height_change(state):
    before = state.memory.setdefault("height", state.position[2])
    return [state.position[2] - before, state.data.time]

def nothing(state):
    pass
"""
OBSERVATION = ["gravity", "command", "joint_positions", "joint_velocities", "last_action"]


def campaign(folder, actuator=SERVO, agent="act", robot=None, **settings):
    """Write the files into `folder`, and return the settings of a campaign for them."""
    (folder / "parts").mkdir(exist_ok=True)
    (folder / "parts" / "robot.xml").write_text(model_text(actuator), "utf-8")
    (folder / "scene.xml").write_text(SCENE)
    (folder / "controller.py").write_text(CONTROLLER)
    usual = {"model": str(folder / "scene.xml"), "keyframe": "stand", "substeps": 10}
    robot = usual | {"observation": OBSERVATION} | (robot or {})
    return {"agent": f"{folder}/controller.py:{agent}", "max_steps": 20, "robot": robot} | settings


def controller(name="act"):
    scope = {}
    exec(CONTROLLER, scope)
    return scope[name]


def onnx_policy(path, inputs, actions):
    """A network that always gives zeros."""
    from onnx import TensorProto, helper, numpy_helper, save

    ends = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, size])]
        for name, size in (("obs", inputs), ("actions", actions))
    ]
    weights = numpy_helper.from_array(np.zeros((inputs, actions), np.float32), "weights")
    node = helper.make_node("MatMul", ["obs", "weights"], ["actions"])
    graph = helper.make_graph([node], "policy", *ends, [weights])
    save(helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)]), path)
    return str(path)
