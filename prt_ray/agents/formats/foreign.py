"""Files that are given as agents but cannot be loaded: what each is, and the way in."""

import re
from collections.abc import Callable

from prt_ray.agents.formats.signature import Signature

WAY_IN = (
    "Export its deterministic policy as ONNX, or write a Python callable that loads it and give "
    "that as `--agent file.py:name`."
)
_RLLIB = re.compile(r"rllib_checkpoint\.json|(algorithm|policy|module)_state\.(pkl|pt|msgpack)")

_FOREIGN: list[tuple[Callable[[Signature], object], str]] = [
    (
        lambda file: file.head.startswith(b"version https://git-lfs"),
        "a Git LFS pointer, not the file itself. Fetch the file with `git lfs pull`.",
    ),
    (
        lambda file: re.match(rb"\s*<(!doctype html|html)", file.head.lower()),
        "a web page. Download the file itself, from its 'raw' or 'download' link.",
    ),
    (
        lambda file: file.holds("data", "parameter_list"),
        f"a checkpoint of Stable Baselines 2, with TensorFlow weights. {WAY_IN}",
    ),
    (
        lambda file: (
            file.holds("data", "_stable_baselines3_version")
            and not file.holds("data", "policy.pth")
        ),
        f"a checkpoint without PyTorch weights, as SBX (SB3 in JAX) saves it. {WAY_IN}",
    ),
    (
        lambda file: re.search(rb"cstable_baselines3\.|csb3_contrib\.", file.pickle),
        "an SB3 policy without its model, as `policy.save` or `torch.save` writes it. Save the "
        "model with `model.save`. If only the policy is left, write a Python callable that returns "
        "`policy.predict(observation, deterministic=True)[0]`, and give that as "
        "`--agent file.py:name`.",
    ),
    (
        lambda file: file.holds("archive_format") or file.holds("serialized_exported_program.json"),
        "a program of `torch.export`. Give `torch.export.load(path)` to `torch.onnx.export`, and "
        "use the ONNX file.",
    ),
    (
        lambda file: _RLLIB.fullmatch(file.path.name),
        "a part of an RLlib checkpoint that cannot be read alone. Give the top folder that "
        "`algorithm.save` wrote.",
    ),
    (
        lambda file: (
            file.holds("model.weights.h5")
            or file.head.startswith(b"\x89HDF")
            or file.path.name == "saved_model.pb"
            or file.head[4:8] == b"TFL3"
        ),
        f"a TensorFlow or Keras model. {WAY_IN}",
    ),
    (
        lambda file: file.head[4:10] == b'\0\0\0\0{"',
        "a safetensors file. If it holds a plain MLP, save it as a state_dict with "
        f"`torch.save(safetensors.torch.load_file(path), 'policy.pt')`. Otherwise: {WAY_IN}",
    ),
    (
        lambda file: file.path.name == "_METADATA" or file.suffix == ".msgpack",
        f"a JAX checkpoint, of Orbax or Flax. {WAY_IN}",
    ),
]


def explain(file: Signature) -> str | None:
    """What the file is and what to do, to follow "The agent ... is"; None if it is not known."""
    return next((words for matches, words in _FOREIGN if matches(file)), None)


def explain_unknown(file: Signature) -> str:
    """The same, for a file of no format that has a row anywhere."""
    if file.suffix == ".py":
        return f"Python source. Name the callable in it too, as in `--agent {file.path.name}:act`."
    if file.head.startswith(b"\x80") and b"VecNormalize" in file.head:
        return "a normaliser. Give it with `--vecnormalize`, and the checkpoint with `--agent`."
    if file.head.startswith(b"\x80"):
        return f"a Python pickle, which cannot be loaded without running its code. {WAY_IN}"
    return f"not an SB3 zip, an ONNX file, TorchScript or a PyTorch state_dict. {WAY_IN}"
