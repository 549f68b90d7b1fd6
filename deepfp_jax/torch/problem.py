"""A problem whose arrays may be tensors."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch.autograd import forward_ad

from deepfp_jax import problem as core
from deepfp_jax.errors import InputError
from deepfp_jax.problem import matrix

_CURE = "take gradients with backward() or torch.autograd.grad, one at a time"


class Problem:
    """As `deepfp_jax.Problem`, with a tensor for any array. So are its other constructors.

    Results are on the device of the channels. They are in double if the channels are.
    """

    @torch.compiler.disable
    def __init__(self, channels: Any, power: Any, noise: Any, *weights: Any, **more: Any) -> None:
        self._hold(core.Problem, channels, power, noise, *weights, **more)

    @classmethod
    @torch.compiler.disable
    def from_matrix(
        cls,
        H: Any,
        power: Any,
        noise: Any,
        weights: Any = 1.0,
        *,
        layout: str = matrix.MATRIX,
        conjugate: bool | None = None,
        **conditions: Any,
    ) -> "Problem":
        given = conditions | {"power": power, "noise": noise, "weights": weights}
        problem = matrix.posed(TENSORS, H, layout, conjugate, given)[0]
        problem._make = lambda **arguments: matrix.with_flat_results(core.Problem(**arguments))
        return problem

    @classmethod
    @torch.compiler.disable
    def from_users(cls, *arguments: Any, **keywords: Any) -> "Problem":
        return object.__new__(cls)._hold(core.Problem.from_users, *arguments, **keywords)

    @classmethod
    @torch.compiler.disable
    def from_links(cls, *arguments: Any, **keywords: Any) -> "Problem":
        return object.__new__(cls)._hold(core.Problem.from_links, *arguments, **keywords)

    @classmethod
    @torch.compiler.disable
    def from_uplink(cls, *arguments: Any, **keywords: Any) -> "Problem":
        return object.__new__(cls)._hold(core.Problem.from_uplink, *arguments, **keywords)

    @torch.compiler.disable
    def in_numpy(self) -> core.Problem:
        """With the values that the tensors have now."""
        return self._make(**{name: as_numpy(name, x) for name, x in self.arguments.items()})

    def in_given_axes(self, name: str, gradient: Any) -> Any:
        """Up to axes of length 1. An uplink holds its stations before its users."""
        place = {"channels": -4, "csi_error": -2}.get(name)
        is_turned = self._make == core.Problem.from_uplink and gradient.ndim
        return gradient.swapaxes(place, place + 1) if place and is_turned else gradient

    @torch.compiler.disable
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "arguments":
            raise AttributeError(name)
        return self.arguments[name] if name in self.arguments else getattr(self.in_numpy(), name)

    def __repr__(self) -> str:
        return repr(self.in_numpy())

    def _hold(self, make: Callable[..., core.Problem], *given: Any, **keywords: Any) -> "Problem":
        named = inspect.signature(make).bind_partial(*given).arguments
        self._make, self.arguments = make, dict(**named, **keywords)
        self.in_numpy()  # Mistakes show where they are made.
        return self


def as_numpy(name: str, values: Any) -> Any:
    """A tensor on the CPU shares its memory."""
    if isinstance(values, list | tuple):
        values = list(values)
        if any(getattr(x, "requires_grad", False) for x in values):
            raise InputError(f"{name} is a list of tensors that need a gradient; use torch.stack")
        return [as_numpy(name, x) for x in values]
    if not isinstance(values, torch.Tensor):
        return values
    require_plain_autograd()
    if forward_ad.unpack_dual(values).tangent is not None:
        raise InputError(f"{name} has a forward-mode tangent, which would be lost; {_CURE}")
    if values.dtype in (torch.float16, torch.bfloat16, torch.complex32):
        values = values.to(torch.promote_types(values.dtype, torch.float32))
    try:
        return values.numpy(force=True)
    except (RuntimeError, TypeError) as error:  # It is batched by vmap, sparse, or has no data.
        cause = str(error).splitlines()[0]
        raise InputError(
            f"{name} cannot be read ({cause}); give a dense tensor, and {_CURE}"
        ) from None


def require_plain_autograd() -> None:
    """The solver runs outside PyTorch, so the transforms cannot follow it."""
    if torch._C._are_functorch_transforms_active():
        raise InputError(
            f"deepfp_jax cannot run inside grad, vmap or jvp of torch.func; {_CURE}. In place of "
            "vmap, give the channels a batch axis"
        )


TENSORS = matrix.Library(Problem, torch, (torch.Tensor,), as_numpy)
