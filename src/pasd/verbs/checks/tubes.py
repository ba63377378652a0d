"""Checks for the tubal model, which takes a tensor as a matrix of tubes."""

from pasd.blocks.layout import Layout


def three_axes(layout: Layout) -> list[int]:
    """The tensor's axes, without those of length 1 if it has more than three."""
    shape = layout.outer_shape
    axes = [0, 1, 2] if len(shape) == 3 else sorted(layout.axes)
    if len(axes) != 3:
        remedy = (
            "for a matrix it is the same model as method 'rpca', so use that"
            if len(axes) < 3
            else "join axes with reshape, or use 'auto' or 'pasd', which take any number"
        )
        raise ValueError(f"method 'tnn' needs a tensor with 3 axes, not shape {shape}; {remedy}")
    return axes


def slice_sides(named: list[int], axes: list[int]) -> list[int]:
    """The two of `axes` that a slice spans. `modes` names them, or else the axis of the tubes."""
    if len(named) not in (1, 2) or not set(named) <= set(axes):
        raise ValueError(
            f"for method 'tnn', `modes` is the one axis of {axes} that holds the tubes, "
            f"or the other two, and not {named}"
        )
    return named if len(named) == 2 else [axis for axis in axes if axis not in named]


def require_one_value(name: str, by_mode: dict[int, int] | dict[int, float]) -> None:
    if len(set(by_mode.values())) > 1:
        raise ValueError(f"method 'tnn' has one norm and one tubal rank; give `{name}` one number")
