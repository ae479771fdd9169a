"""The in-place twin of a function, as quimb names it: with a trailing underscore."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any


def inplace_variant(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function`` with ``inplace=True`` as its default, and with help of its own."""

    @wraps(function)
    def variant(*args: Any, inplace: bool = True, **kwargs: Any) -> Any:
        return function(*args, inplace=inplace, **kwargs)

    signature = inspect.signature(function)
    parameters = dict(signature.parameters)
    parameters["inplace"] = parameters["inplace"].replace(default=True)
    vars(variant)["__signature__"] = signature.replace(
        parameters=[*parameters.values()]
    )
    variant.__name__ = variant.__qualname__ = f"{function.__name__}_"
    variant.__doc__ = f"`{function.__name__}`, in place.\n\n{inspect.getdoc(function)}"
    return variant
