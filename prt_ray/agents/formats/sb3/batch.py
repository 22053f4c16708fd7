"""SB3's deterministic `predict` for many observations at once, each with the bits it has alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.preprocessing import get_flattened_obs_dim, preprocess_obs
from stable_baselines3.common.torch_layers import FlattenExtractor

from prt_ray.agents.exact import Layer, batched
from prt_ray.agents.lanes import BatchPolicy
from prt_ray.agents.spaces import is_image

# From the network's outputs to actions, and to a mask of the rows that SB3 must decide itself.
Head = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]]

# SB3 picks by probability. Logits nearer than this might round to equal probabilities.
_NEAR_TIE = 1e-5


def batch_predict(network: BasePolicy, lanes: int) -> BatchPolicy | None:
    """None unless the network is one of the libraries' own feed-forward MLPs."""
    layers = _acting_layers(network)
    if layers is None or network.features_extractor_class is not FlattenExtractor:
        return None
    inputs = get_flattened_obs_dim(network.observation_space)
    layers = batched(layers, inputs, lanes)
    encode, head = _encoder(network, inputs, lanes), _head(network)

    def predict(observations: np.ndarray) -> np.ndarray:
        values = encode(observations)
        for layer in layers:
            values = layer(values)
        actions, doubtful = head(values.numpy()[:, 0])
        if doubtful is not None:
            for row in doubtful.nonzero()[0]:
                actions[row] = network.predict(observations[row], deterministic=True)[0]
        return actions

    return predict


def _acting_layers(network: Any) -> list[Layer] | None:
    # A user's subclass may act in any way, even under a library's name.
    if type(network).__module__.partition(".")[0] not in ("stable_baselines3", "sb3_contrib"):
        return None
    match type(network).__name__:
        case "ActorCriticPolicy":
            squash = [torch.tanh] if getattr(network.action_dist, "bijector", None) else []
            return [*network.mlp_extractor.policy_net, network.action_net, *squash]
        case "SACPolicy" | "TQCPolicy" | "CrossQPolicy":
            mean = network.actor.mu
            mean_layers = mean if isinstance(mean, torch.nn.Sequential) else [mean]
            return [*network.actor.latent_pi, *mean_layers, torch.tanh]
        case "TD3Policy":
            return [*network.actor.mu]
        case "DQNPolicy":
            return [*network.q_net.q_net]
        case "QRDQNPolicy":
            shape = (network.n_quantiles, int(network.action_space.n))
            return [*network.quantile_net.quantile_net, lambda q: q.unflatten(-1, shape).mean(-2)]
        case "ARSPolicy" | "ARSLinearPolicy":
            return [*network.action_net]
    return None


def _encoder(network: BasePolicy, inputs: int, lanes: int) -> Callable[[np.ndarray], torch.Tensor]:
    """From observations to the first layer's input, in one aligned buffer."""
    space = network.observation_space
    is_plain = isinstance(space, spaces.Box) and not is_image(space)
    buffer = torch.empty(lanes, 1, inputs)
    tensors = [buffer[:count] for count in range(lanes + 1)]
    arrays = [tensor.numpy()[:, 0] for tensor in tensors]

    def encode(observations: Any) -> torch.Tensor:
        count = len(observations)
        if not is_plain:
            tensor, _ = network.obs_to_tensor(observations)
            observations = np.asarray(preprocess_obs(tensor, space, network.normalize_images))
        arrays[count][...] = observations.reshape(count, inputs)
        return tensors[count]

    return encode


def _head(network: BasePolicy) -> Head:
    space = network.action_space
    if isinstance(space, spaces.Box):
        shape = (-1, *space.shape)
        if network.squash_output:
            return lambda means: (network.unscale_action(means.reshape(shape)), None)
        return lambda means: (means.reshape(shape).clip(space.low, space.high), None)
    if isinstance(space, spaces.MultiBinary):
        return lambda logits: ((logits > 0).astype(np.float32), abs(logits).min(1) < _NEAR_TIE)
    if isinstance(space, spaces.MultiDiscrete):
        return lambda logits: _likeliest_of_each(np.split(logits, space.nvec.cumsum()[:-1], 1))
    if hasattr(network, "action_dist"):
        return _likeliest
    return lambda values: (values.argmax(1), None)


def _likeliest(logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # The runner-up of a single choice is itself, which leaves that odd case to SB3.
    top = np.sort(logits)[:, -2:]
    return logits.argmax(1), top[:, -1] - top[:, 0] < _NEAR_TIE


def _likeliest_of_each(groups: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    actions, doubtful = zip(*map(_likeliest, groups), strict=True)
    return np.stack(actions, 1), np.any(doubtful, 0)
