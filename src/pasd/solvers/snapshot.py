"""Conversion of a solver's state to JSON and arrays, and back, without pickle.

Only this package's own classes and functions are looked up, and none of them is called.
"""

from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from pasd._types import Array
from pasd.solvers.problem import Problem

_HOME = "pasd.solvers."


def encode(value: Any, arrays: dict[str, Array]) -> Any:
    """Return the value in a form that JSON can hold, and move its arrays to `arrays`.

    A `Problem` is replaced by a marker.
    """

    def each(items: Any) -> list[Any]:
        return [encode(item, arrays) for item in items]

    match value:
        case np.ndarray() | np.generic():
            arrays[key := str(len(arrays))] = np.asarray(value)
            return {"array": key}
        case None | bool() | int() | float() | str():
            return value
        case list():
            return each(value)
        case dict():
            return {"dict": each(value.items())}
        case tuple() if type(value) is tuple:
            return {"tuple": each(value)}
        case tuple():
            return {"record": _name(type(value)), "items": each(value)}
        case np.dtype():
            return {"dtype": value.str}
        case partial():
            return {"partial": _name(value.func), "keywords": encode(value.keywords, arrays)}
        case Problem():
            return {"problem": True}
    return {"object": _name(type(value)), "attributes": encode(vars(value), arrays)}


def decode(value: Any, arrays: dict[str, Array], problem: Problem) -> Any:
    """Rebuild a value from the output of `encode`, with `problem` in place of the marker."""
    inner = partial(decode, arrays=arrays, problem=problem)
    match value:
        case list():
            return list(map(inner, value))
        case {"array": key}:
            return arrays[key] if arrays[key].ndim else arrays[key][()]
        case {"dict": items}:
            return dict(inner(items))
        case {"tuple": items}:
            return tuple(inner(items))
        case {"record": name, "items": items}:
            return tuple.__new__(_found(name), inner(items))
        case {"dtype": code}:
            return np.dtype(code)
        case {"partial": name, "keywords": keywords}:
            return partial(_found(name), **inner(keywords))
        case {"problem": True}:
            return problem
        case {"object": name, "attributes": attributes}:
            instance = object.__new__(_found(name))
            vars(instance).update(inner(attributes))
            return instance
    return value


def _name(definition: Any) -> str:
    return f"{definition.__module__.removeprefix(_HOME)}:{definition.__name__}"


def _found(name: str) -> Any:
    """Return the class or function of this name, provided that it is defined under `solvers/`."""
    module, attribute = name.split(":")
    definition = getattr(import_module(_HOME + module), attribute)
    if definition.__module__ != _HOME + module:
        raise ValueError(f"{name} is not part of a solver")
    return definition
