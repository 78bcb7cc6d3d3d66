"""A stand-in for a GPU: it computes on the CPU, but keeps CUDA's rules on mixing devices."""

import weakref
from types import SimpleNamespace

import torch
from torch.overrides import TorchFunctionMode

CUDA = torch.device("cuda", 0)
INDEXING = ("__getitem__", "__setitem__")
WAITS = ("item", "tolist", "numpy", "nonzero", "__bool__", "__float__", "__int__", "__index__")
MAY_MIX = ("copy_", "_has_compatible_shallow_copy_type", "__set__", "view_as", "expand_as")


def tree_leaves(value):
    if isinstance(value, list | tuple):
        return [leaf for item in value for leaf in tree_leaves(item)]
    return tree_leaves(list(value.values())) if isinstance(value, dict) else [value]


class StandInGpu(TorchFunctionMode):
    """Remembers which storages are on the GPU, so that views and parameters follow."""

    def __init__(self, has_kernels=True):
        super().__init__()
        self.storages, self.has_kernels = weakref.WeakSet(), has_kernels
        self.largest = self.operations = self.waits = 0

    def install(self, monkeypatch):
        patches = {
            "is_available": lambda: True,
            "device_count": lambda: 1,
            "set_device": lambda index: None,
            "get_device_name": lambda device: "Stand-in",
            "get_device_properties": lambda index: SimpleNamespace(
                uuid="GPU-1234", total_memory=2**34
            ),
        }
        for name, patch in patches.items():
            monkeypatch.setattr(torch.cuda, name, patch)
        return self

    def holds(self, tensor):
        return tensor.layout == torch.strided and tensor.untyped_storage() in self.storages

    def _placed(self, result, inputs=()):
        own = [t.untyped_storage() for t in inputs if t.layout == torch.strided]
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor) and tensor.untyped_storage() not in own:
                self.storages.add(tensor.untyped_storage())
                self.largest = max(self.largest, tensor.numel())
        return result

    def _moved(self, tensor, device, dtype, copy=False):
        to_gpu = self.holds(tensor) if device is None else device.type == "cuda"
        self.waits += to_gpu != self.holds(tensor)
        result = tensor.to(dtype or tensor.dtype, copy=copy or to_gpu != self.holds(tensor))
        return self._placed(result) if to_gpu else result

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.__name__
        if name == "__get__" and func.__self__.__name__ in ("device", "is_cuda", "is_cpu"):
            there = self.holds(args[0])
            device = CUDA if there else func.__self__.__get__(args[0])
            return {"device": device, "is_cuda": there, "is_cpu": not there}[func.__self__.__name__]
        if name in ("cpu", "cuda"):
            return self._moved(args[0], torch.device(name), None)
        if name == "to":
            copy = kwargs.pop("copy", False)
            device, dtype, _, layout = torch._C._nn._parse_to(*args[1:], **kwargs)
            if len(args) > 1 and isinstance(args[1], torch.Tensor):
                device = CUDA if self.holds(args[1]) else device
            moved = self._moved(args[0], device, dtype, copy)
            result = moved.contiguous(memory_format=layout) if layout else moved
            return self._placed(result) if self.holds(moved) else result
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        on_gpu = any(map(self.holds, tensors))
        if on_gpu and name in ("numpy", "__array__") and not kwargs.get("force"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        self.waits += on_gpu and name in WAITS
        if name in INDEXING:  # indices may come from the CPU, and a single value too
            on_gpu = self.holds(args[0])
            checked = tensors if not on_gpu else [args[0], *args[2:]]
        else:
            checked = [] if name in MAY_MIX else tensors
        checked = [t for t in checked if isinstance(t, torch.Tensor)]
        if any(map(self.holds, checked)) and any(t.ndim and not self.holds(t) for t in checked):
            raise RuntimeError(f"{name}: expected all tensors to be on the same device")
        if kwargs.get("device") is not None and name != "_parse_to":
            on_gpu = torch.device(kwargs["device"]).type == "cuda"
            kwargs["device"] = "cpu" if on_gpu else kwargs["device"]
        if on_gpu and not self.has_kernels:
            raise RuntimeError("CUDA error: no kernel image is available for execution\nmore text")
        self.operations += on_gpu
        result = func(*args, **kwargs)
        return self._placed(result, tensors) if on_gpu else result
