"""What all public functions share: their common arguments, settings and warnings."""

import inspect
import os
import sys
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import cache, wraps
from typing import Any, TypeAlias, TypeVar, cast

import autoray as ar
import numpy as np

from .backend import Array
from .checks import check_flag, check_int

Function = TypeVar("Function", bound=Callable[..., Any])
Seed: TypeAlias = int | np.random.Generator | None

# The default of ``max_size``, which limits tensors, gates and contractions, but not the
# memory of an optimiser. A complex array of this many elements takes 4 GB.
MAX_SIZE = 2**28

_SHARED_ARGUMENTS = frozenset({"info", "inplace", "progbar"})

_NEED_SETTINGS = ("torch", "jax", "cupy")

# Modules whose frames can stand between a warning and the user's call.
_INTERNAL = (f"{__name__.partition('.')[0]}.", "functools", "torch._dynamo")


def warn(message: str) -> None:
    """Issue a warning that points at the line from which the package was called."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INTERNAL):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def as_rng(seed: Seed) -> np.random.Generator:
    """The generator that ``seed`` stands for."""
    if isinstance(seed, np.random.Generator):
        return seed
    if seed is None:
        return _unseeded(os.getpid())
    if not hasattr(seed, "__index__"):
        raise TypeError(
            f"seed must be None, an integer or a numpy.random.Generator, not {seed!r}."
        )
    return np.random.default_rng(check_int(seed, "seed", 0))


@cache
def _unseeded(process: int) -> np.random.Generator:
    """One generator for each process, since making one costs more than a small gate."""
    return np.random.default_rng()


def entry_point(function: Function) -> Function:
    """Make a function public. This checks ``info``, ``inplace`` and ``progbar``.

    The function then runs outside ``torch.compile``, which cannot follow branches on
    values, and with the `_settings` that its arrays need.
    """

    def with_settings(*args: Any, **kwargs: Any) -> Any:
        for argument in (*args, *kwargs.values()):
            settings = _settings(_first_array(argument))
            if settings is not None:
                with settings:
                    return function(*args, **kwargs)
        return function(*args, **kwargs)

    uncompiled: list[Callable[..., Any]] = []  # filled on first use

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not _SHARED_ARGUMENTS.isdisjoint(kwargs):
            _check_shared_arguments(kwargs)
        if "torch._dynamo" in sys.modules:  # torch.compile loads this module
            if not uncompiled:
                uncompiled.append(sys.modules["torch"].compiler.disable(with_settings))
            return uncompiled[0](*args, **kwargs)
        if not sys.modules.keys().isdisjoint(_NEED_SETTINGS):
            return with_settings(*args, **kwargs)
        return function(*args, **kwargs)

    return cast(Function, call)


def _check_shared_arguments(kwargs: Mapping[str, Any]) -> None:
    info = kwargs.get("info")
    if info is not None and not hasattr(info, "update"):
        raise TypeError(f"info must be a dict or None, not {type(info).__name__}.")
    for flag in "inplace", "progbar":
        if flag in kwargs:
            check_flag(kwargs[flag], flag)


def _settings(x: Array) -> AbstractContextManager[Any] | None:
    """The context that work on this array needs, if any.

    A library is asked only about its own arrays, so an old one that is merely imported
    does no harm.
    """
    if x is None:
        return None
    backend = ar.infer_backend(x)
    if backend == "cupy":  # CuPy makes new arrays on its current device
        return getattr(x, "device", None)
    if backend == "jax":  # on a recent GPU, it would multiply single precision as TF32
        return sys.modules["jax"].default_matmul_precision("highest")
    if backend == "torch" and hasattr(x, "is_cuda"):
        torch = sys.modules["torch"]
        device = "cuda" if x.is_cuda else "cpu"
        # Autocast would multiply in half precision.
        if torch.is_autocast_enabled(device):
            return torch.autocast(device, enabled=False)
    return None


def _first_array(x: Any) -> Array | None:
    """The first array in an argument: a list, a tensor, a network or a Hamiltonian.

    The result is None for NumPy's arrays, which need no settings.
    """
    if type(x) in (np.ndarray, int, str, bool, np.random.Generator):
        return None
    if isinstance(x, list | tuple):
        return _first_array(x[0]) if x else None
    parts = getattr(x, "tensor_map", None) or getattr(x, "terms", None)
    if isinstance(parts, dict):
        return _first_array(next(iter(parts.values()), None))
    if hasattr(x, "left_inds"):  # a quimb tensor
        return _first_array(x.data)
    if isinstance(getattr(x, "blocks", None), dict):  # an array of blocks
        return _first_array(next(iter(x.blocks.values()), None))
    return x if hasattr(x, "shape") else None


def inplace_variant(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function`` with ``inplace=True`` as its default, named with an underscore."""

    @wraps(function)
    def variant(*args: Any, inplace: bool = True, **kwargs: Any) -> Any:
        return function(*args, inplace=inplace, **kwargs)

    signature = inspect.signature(function)
    parameters = dict(signature.parameters)
    parameters["inplace"] = parameters["inplace"].replace(default=True)
    signature = signature.replace(parameters=list(parameters.values()))
    vars(variant)["__signature__"] = signature
    variant.__name__ = variant.__qualname__ = f"{function.__name__}_"
    variant.__doc__ = f"`{function.__name__}`, in place.\n\n{inspect.getdoc(function)}"
    return variant
