"""A backend that stands in for a GPU's: its arrays refuse to become NumPy's.

Like CuPy, it also refuses NumPy arrays as operands, and gives arrays for scalars. It
records every name that is used, so that they can be looked up in CuPy, and each time
that the host waits for a value.
"""

import sys
from contextlib import contextmanager
from types import ModuleType

import autoray as ar
import numpy as np

FUNCTIONS, ATTRIBUTES, READS, UPLOADS = {}, set(), [], []


def _unwrap(x):
    if isinstance(x, np.ndarray) and x.ndim:
        raise TypeError("A host array was mixed with device arrays.")
    if isinstance(x, tuple | list):
        return type(x)(map(_unwrap, x))
    return x.hidden if isinstance(x, Guarded) else x


def _wrap(x):
    if isinstance(x, tuple):
        return tuple(map(_wrap, x))
    return Guarded(x) if isinstance(x, np.ndarray | np.generic) else x


def _guarded(function):
    def call(*args, **kwargs):
        if function.__name__.strip("_") in ("bool", "float", "int", "complex", "item"):
            READS.append(1)
        kwargs = {key: _unwrap(value) for key, value in kwargs.items()}
        return _wrap(function(*_unwrap(args), **kwargs))

    return call


class Device:
    """Like CuPy's, it can be compared but not hashed."""

    def __eq__(self, other):
        return isinstance(other, Device)

    def __repr__(self):
        return "<guarded device>"


class Guarded:
    __array_ufunc__ = None
    device = Device()

    def __init__(self, data):
        self.hidden = np.asarray(data)

    def __array__(self, *args, **kwargs):
        raise TypeError("A device array was sent to the host.")

    def __getattr__(self, name):
        if name.startswith("_") or name in ("tolist", "flat", "data"):
            raise AttributeError(name)
        value = getattr(self.hidden, name)
        ATTRIBUTES.add(name)
        return _guarded(value) if callable(value) else _wrap(value)


for _name in (
    *("add", "sub", "mul", "truediv", "pow", "matmul", "and", "or"),
    *("radd", "rsub", "rmul", "rtruediv", "neg", "abs", "invert", "getitem", "len"),
    *("lt", "le", "gt", "ge", "eq", "ne", "bool", "float", "int", "complex"),
):
    setattr(Guarded, f"__{_name}__", _guarded(getattr(np.ndarray, f"__{_name}__")))


class _Library(ModuleType):
    def __init__(self, name, source):
        super().__init__(name)
        self._source = source

    def __getattr__(self, name):
        value = getattr(self._source, name)
        if name.startswith("_") or isinstance(value, type) or not callable(value):
            return value
        path = f"{self.__name__}.{name}".removeprefix("guard.")

        def call(*args, **kwargs):
            FUNCTIONS.setdefault(path, set()).update(kwargs)
            if name == "asarray" and not isinstance(args[0], Guarded):
                UPLOADS.append(1)
                return Guarded(value(*args, **kwargs))
            return _guarded(value)(*args, **kwargs)

        return call


sys.modules["guard"] = _Library("guard", np)
sys.modules["guard"].linalg = _Library("guard.linalg", np.linalg)
sys.modules["guard.linalg"] = sys.modules["guard"].linalg
ar.register_backend(Guarded, "guard")
ar.register_function("guard", "to_numpy", np.asarray)


@contextmanager
def transfers():
    """Lets whole arrays be fetched, as with CuPy's ``get``. Each is one read."""

    def fetch(x):
        READS.append(x.size)
        return x.hidden

    ar.register_function("guard", "to_numpy", fetch)
    try:
        yield
    finally:
        ar.register_function("guard", "to_numpy", np.asarray)
