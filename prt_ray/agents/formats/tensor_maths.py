"""Decides from its text whether a TorchScript program only computes, before any of it runs.

A program reaches the outside world only through torch's operators, some of which read and write
files. So every operator that it can name must be on the list here.
"""

import ast
import pickletools
import re
from collections.abc import Iterator, Mapping

import torch

# An in-place form, such as `add_`, counts as its operator. The last group draws random numbers:
# they do no harm, and a network that reaches them is refused later, for that reason.
_LISTED = """
abs acos acosh add addcdiv addcmul asin asinh atan atan2 atanh ceil clamp clamp_max clamp_min clip
cos cosh div divide erf erfc erfinv exp exp2 expm1 floor floor_divide floordiv fmod frac hypot lerp
log log10 log1p log2 logaddexp logit maximum minimum mul multiply nan_to_num neg negative pow
reciprocal remainder round rsqrt rsub sgn sign sin sinh sqrt square sub subtract tan tanh
true_divide trunc deg2rad rad2deg

eq ge gt le lt ne equal allclose isclose isfinite isinf isnan where masked_fill masked_select
logical_and logical_not logical_or logical_xor bitwise_and bitwise_not bitwise_or bitwise_xor
__and__ __or__ __xor__ __not__ __is__ __isnot__ __contains__ __getitem__ __iand__ __ior__
__range_length __derive_index __round_to_zero_floordiv

all amax amin any argmax argmin argsort cumprod cumsum logsumexp max mean median min norm prod sort
std sum topk var var_mean std_mean linalg_norm linalg_vector_norm frobenius_norm normalize

addmm addmv baddbmm bilinear bmm cross dot einsum linalg_cross linear matmul mm mv outer celu elu
gelu glu hardshrink hardsigmoid hardswish hardtanh leaky_relu log_sigmoid log_softmax mish prelu
relu relu6 rrelu selu sigmoid silu softmax softplus softshrink threshold batch_norm group_norm
instance_norm layer_norm rms_norm embedding one_hot conv1d conv2d conv3d convolution _convolution
_convolution_mode avg_pool1d avg_pool2d adaptive_avg_pool1d adaptive_avg_pool2d adaptive_max_pool1d
adaptive_max_pool2d max_pool1d max_pool2d max_pool1d_with_indices max_pool2d_with_indices pad
constant_pad_nd gru gru_cell lstm lstm_cell rnn_relu rnn_relu_cell rnn_tanh rnn_tanh_cell
scaled_dot_product_attention
_native_multi_head_attention _transformer_encoder_layer_fwd

broadcast_tensors broadcast_to cat chunk concat concatenate diag diagonal expand expand_as flatten
flip gather hstack index index_put index_select movedim narrow permute repeat repeat_interleave
reshape reshape_as roll scatter select slice split split_with_sizes squeeze stack swapaxes t
tensor_split tile transpose tril triu unbind unflatten unsqueeze view view_as vstack numpy_T mT
atleast_1d atleast_2d

arange as_tensor clone contiguous copy detach empty empty_like eye fill full full_like linspace
new_empty new_full new_ones new_zeros ones ones_like scalar_tensor tensor zero zeros zeros_like

cpu data device dim dtype is_cuda is_floating_point is_nested item layout ndim numel requires_grad
shape size to type type_as tolist Bool Float Int ScalarImplicit FloatImplicit IntImplicit
NumToTensor is_grad_enabled set_grad_enabled is_scripting is_autocast_enabled

center find indices inverse lower mode range sorted strip trace upper
append clear count dict extend format get insert items join keys len list pop reverse str update
values _set_item RaiseException warn unchecked_unwrap_optional _unwrap_optional

alpha_dropout bernoulli dropout exponential feature_dropout multinomial normal rand rand_like
randint randn randn_like uniform
"""
_OPERATORS = frozenset(_LISTED.split())
_SIDE_EFFECTS = {"print", "fork", "awaitable"}
_PICKLED = re.compile(
    r"__torch__(?!\.torch\.classes)[\w.]* \w+|torch \w+Storage|torch device|collections OrderedDict"
    r"|torch\._utils _rebuild_tensor_v2|torch\.jit\._pickle \w+"
)
_STRING = re.compile(r'"(?:[^"\\\n]|\\.)*"')


def beyond_tensor_maths(members: Mapping[str, bytes]) -> str | None:
    """Something else that the archive does, such as "uses save"; None if there is nothing."""
    for name, data in members.items():
        if name.lower().endswith(".py"):
            found = next(_in_source(data), None)
        elif name.lower().endswith(".pkl"):
            found = next(_in_pickle(data), None)
        else:
            continue
        if found:
            return found
    return None


def _in_pickle(data: bytes) -> Iterator[str]:
    for opcode, argument, _ in pickletools.genops(data):
        if opcode.name in ("GLOBAL", "STACK_GLOBAL") and not _PICKLED.fullmatch(str(argument)):
            yield f"holds a {str(argument).replace(' ', '.')[:80]}"


def _in_source(data: bytes) -> Iterator[str]:
    text = data.decode("latin-1")
    # Torch writes no comments and one kind of string. Python might parse others differently.
    if '"""' in text or re.search(r"""[#'"\\]|[^\n -~]""", _STRING.sub("", text)):
        yield "has code that torch did not write"
        return
    try:
        tree = ast.parse(text)
    except (SyntaxError, ValueError):
        yield "has code that cannot be checked"
        return
    checked: set[ast.AST] = set()
    for node in ast.walk(tree):  # A node comes before those inside it.
        match node:
            case ast.Attribute(ast.Name("torch") as root, name) | ast.Attribute(
                ast.Attribute(ast.Name("ops") as root, "aten" | "prim"), name
            ):
                checked.add(root)
                if not _is_listed(name):
                    yield f"uses {name}"
            case ast.Attribute(ast.Attribute(ast.Name("ops"), library), name):
                yield f"uses {library}::{name}"
            case ast.Call(ast.Name("getattr") as root, [_, ast.Constant(str(name))]):
                checked.add(root)
                yield from _as_member(name)
            case ast.Attribute(_, name):
                yield from _as_member(name)
            case ast.Name(name) if name in {"torch", "ops", "getattr", *_SIDE_EFFECTS}:
                if node not in checked:
                    yield f"uses {name}"


def _as_member(name: str) -> Iterator[str]:
    """Any operator can be called as a method. `classes` leads to classes written in C++."""
    is_operator = name.isidentifier() and hasattr(torch.ops.aten, name)
    if name == "classes" or (is_operator and not (_is_listed(name) or _is_python_name(name))):
        yield f"uses {name}"


def _is_python_name(name: str) -> bool:
    """One that `torch.ops.aten` has as an object, and not as an operator."""
    return not hasattr(getattr(torch.ops.aten, name), "overloads")


def _is_listed(name: str) -> bool:
    return name in _OPERATORS or name.removesuffix("_") in _OPERATORS
