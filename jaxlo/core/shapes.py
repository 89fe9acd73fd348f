"""Checks of the arrays that users hand in, or that their parts return."""

from typing import Any

from jaxlo.core.errors import InputError


def check_array(what: str, array: Any, shape: tuple[int | None, ...], whole: bool = False) -> None:
    """None in the shape is any length. If `whole`, the entries must be integers or booleans."""
    import chex  # only here: it takes a twentieth of a start, and the presets never need it

    wanted = f"{'whole numbers of ' * whole}the shape {list(shape)}".replace("None", "any")
    try:
        chex.assert_shape(array, shape)
        if whole and array.dtype.kind not in "bu":
            chex.assert_type(array, int)
    except (AssertionError, AttributeError) as error:
        found = f"{array.dtype} {list(array.shape)}" if hasattr(array, "dtype") else repr(array)
        raise InputError(f"{what} must have {wanted}, not {found:.80}") from error
