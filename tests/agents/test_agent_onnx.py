import numpy as np
import onnx
import pytest
from agent_kit import CHOICE, TORQUES, VECTOR, Noise, linear_onnx, onnx_model

from prt_ray import agents
from prt_ray.errors import BadInput


class Echo(Noise):
    def step(self, action):
        return action, 0.0, False, False, {}


@pytest.mark.parametrize("batch", [("batch",), (1,), ()])
@pytest.mark.parametrize(
    ("actions", "outputs", "expected"), [(CHOICE, 3, 1), (TORQUES, 2, np.float32([1, 0.1]))]
)
def test_scores_become_a_choice_and_means_are_clipped(batch, actions, outputs, expected):
    agent = agents.load({"model.onnx": linear_onnx(np.eye(5, outputs), batch)})
    env = agent.wrap(Echo(VECTOR, actions))
    agent.check(env)
    played, *_ = env.step(agent.policy()(np.array([1.0, 7, 2, 9, 9])))
    assert np.array_equal(played, expected)
    assert actions.contains(played)


def test_a_huge_declared_tensor_is_refused():
    nodes = [
        onnx.helper.make_node("ConstantOfShape", ["size"], ["huge"]),
        onnx.helper.make_node("ReduceSum", ["huge"], ["sum"]),
        onnx.helper.make_node("Add", ["x", "sum"], ["y"]),
    ]
    agent = agents.load({"model.onnx": onnx_model(nodes, {"size": np.array([2**29])}, [2])})
    with pytest.raises(BadInput, match="memory"):
        agent.check(agent.wrap(Noise(TORQUES)))
