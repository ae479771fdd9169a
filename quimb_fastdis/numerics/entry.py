"""The settings of torch and CuPy under which every public function runs."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from .backend import Array

Function = TypeVar("Function", bound=Callable[..., Any])


def entry_point(function: Function) -> Function:
    """Run outside ``torch.compile`` and autocast, and on the GPU of the first argument.

    The compiler cannot follow branches on values, and autocast would multiply in half
    precision. CuPy makes new arrays on its current device.
    """
    uncompiled: list[Callable[..., Any]] = []

    def with_settings(*args: Any, **kwargs: Any) -> Any:
        torch, cupy = sys.modules.get("torch"), sys.modules.get("cupy")
        array: Array = _first_array(args or [*kwargs.values()]) if cupy else None
        on_gpu = cupy is not None and isinstance(array, cupy.ndarray)
        autocasts = torch and (
            torch.is_autocast_enabled() or torch.is_autocast_enabled("cpu")
        )
        if not (autocasts or on_gpu):
            return function(*args, **kwargs)
        with ExitStack() as settings:
            for device in ("cpu", "cuda") if autocasts else ():
                if sys.modules["torch"].is_autocast_enabled(device):
                    settings.enter_context(
                        sys.modules["torch"].autocast(device, enabled=False)
                    )
            if on_gpu:
                settings.enter_context(array.device)
            return function(*args, **kwargs)

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if "torch._dynamo" in sys.modules:  # torch.compile loads it
            if not uncompiled:
                uncompiled.append(sys.modules["torch"].compiler.disable(with_settings))
            return uncompiled[0](*args, **kwargs)
        if "torch" in sys.modules or "cupy" in sys.modules:
            return with_settings(*args, **kwargs)
        return function(*args, **kwargs)

    return cast(Function, call)


def _first_array(x: Any) -> Array:
    """The first array in a list, a tensor, a network or a Hamiltonian."""
    while x is not None and not isinstance(x, np.ndarray):
        if isinstance(x, list | tuple):
            x = x[0] if x else None
        elif isinstance(
            parts := getattr(x, "tensor_map", getattr(x, "terms", 0)), dict
        ):
            x = next(iter(parts.values()), None)
        else:
            return x.data if hasattr(x, "inds") else x
    return x
