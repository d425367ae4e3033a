"""A device that is not the CPU, computes on it, and keeps a log of what would matter on CUDA.

It takes torch's one slot for a private back end for good, so it needs a process of its own.
"""

import collections
import contextlib
import functools
import traceback

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

AVAILABLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
_NAME, _HOST = "standin", torch.device("cpu")
_NO_KERNEL = ("empty", "new_empty", "_unsafe_view", "_local_scalar_dense", "promote_types")
_READ = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2", "unique_consecutive", "bincount"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# From the notes of torch.use_deterministic_algorithms: on CUDA these raise under it, or add atomically without it.
_UNREPEATABLE = (
    *("median.dim", "nanmedian.dim", "kthvalue", "histc", "bincount", "put.", "put_.", "max_unpool", "grid_sampler"),
    *("index_add", "index_reduce", "scatter_add", "scatter_reduce", "scatter.reduce", "scatter_.reduce", "upsample"),
    *("adaptive_", "_adaptive_", "avg_pool3d_b", "reflection_pad", "replication_pad", "convolution", "embedding"),
)
_PRODUCTS = {"mm", "addmm", "bmm", "baddbmm"}


class Log(TorchDispatchMode):
    """Runs every operation. ``faults`` are named with their place in the source.

    Attributes:
        tf32: rounds the factors of matrix products as TF32 does.
        on_fused: is given the arguments of each fused formula, on the host.
    """

    def __init__(self):
        super().__init__()
        self.tf32, self.on_fused = False, None
        self.clear()

    @classmethod
    def _should_skip_dynamo(cls):  # nothing is compiled, and the guard against that is slow
        return False

    def clear(self):
        self.launches, self.waits, self.faults = collections.Counter(), 0, set()

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        options, here, there = options or {}, [], []
        plain = _unwrapped(arguments, here, there)
        named = {key: _unwrapped(value, here, there) for key, value in options.items()}
        stays = bool(there) if options.get("device") is None else options["device"].type == _NAME
        if not (there or stays):
            return operator(*arguments, **options)
        name, launches, unrepeatable, in_place, reshapes = _traits(operator)
        if "device" in named:
            named["device"] = _HOST

        if name in ("_to_copy", "copy_"):
            self.waits += bool(here) or not stays
        elif name in _INDEXING and isinstance(arguments[0], OnDevice):  # its indices may come from the host
            self.waits += len(here) + any(each is not None and each.dtype == torch.bool for each in plain[1])
        elif there and any(each.ndim for each in here):
            self._fault(f"mixed devices in {operator}")
        self.waits += name in _READ
        self.launches[name] += launches
        if unrepeatable or (name == "cumsum" and plain[0].is_floating_point()):
            self._fault(f"nondeterministic {operator}")
        if self.tf32 and name in _PRODUCTS:
            plain = [*plain[:-2], *((each.view(torch.int32) & -(1 << 13)).view(torch.float32) for each in plain[-2:])]
        if self.on_fused and name == "fused":
            self.on_fused(*plain)

        result = operator(*plain, **named)
        if reshapes:
            return return_and_correct_aliasing(operator, arguments, options, OnDevice(result))
        return arguments[0] if in_place else _wrapped(result) if stays else result

    def _fault(self, what):
        ours = [
            f"{frame.filename}:{frame.lineno}" for frame in traceback.extract_stack() if "torchmar" in frame.filename
        ]
        self.faults.add(f"{what} at {ours[-2:]}")


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        where = {"strides": host.stride(), "storage_offset": host.storage_offset(), "device": _device()}
        tensor = torch.Tensor._make_wrapper_subclass(cls, host.shape, dtype=host.dtype, **where)
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, arguments=(), options=None):
        raise RuntimeError("the stand-in device works only inside standin.running()")

    def tolist(self):
        return self.cpu().tolist()


@contextlib.contextmanager
def running():
    """Gives the device and its :class:`Log`."""
    with Log() as log:
        yield _device(), log


@functools.cache
def _device():
    return torch.device(_NAME, 0)


def register():
    """It must come before autograd's first backward pass."""
    backend_registration._setup_privateuseone_for_python_backend(_NAME)
    getattr(torch, _NAME).get_amp_supported_dtype = lambda: [torch.float16]
    torch._C._set_only_lift_cpu_tensors(True)  # so that torch.tensor(..., device=...) is seen as a copy
    torch.__future__.set_overwrite_module_params_on_conversion(True)


@functools.cache
def _traits(operator):
    name = operator.overloadpacket.__name__
    launches = not (operator.is_view or name.startswith(_NO_KERNEL))
    unrepeatable = operator.__name__.startswith(_UNREPEATABLE)
    return name, launches, unrepeatable, name.endswith("_"), torch.Tag.inplace_view in operator.tags


def _unwrapped(value, here, there):
    if isinstance(value, OnDevice):
        there.append(value)
        return value.host
    if isinstance(value, torch.Tensor):
        here.append(value)
    return [_unwrapped(each, here, there) for each in value] if isinstance(value, list | tuple) else value


def _wrapped(value):
    if isinstance(value, list | tuple):
        return type(value)(map(_wrapped, value))
    return OnDevice(value) if isinstance(value, torch.Tensor) else value
