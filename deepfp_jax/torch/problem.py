"""A problem whose arrays may be tensors."""

import inspect
from collections.abc import Callable
from typing import Any

import torch

from deepfp_jax import problem as core
from deepfp_jax.errors import InputError


class Problem:
    """As `deepfp_jax.Problem`, with a tensor for any array. So are `from_users` and `from_links`.

    Results are on the device of the channels. They are in double if the channels are.
    """

    def __init__(self, channels: Any, power: Any, noise: Any, *weights: Any, **more: Any) -> None:
        self._hold(core.Problem, channels, power, noise, *weights, **more)

    @classmethod
    def from_users(cls, *arguments: Any, **keywords: Any) -> "Problem":
        return object.__new__(cls)._hold(core.Problem.from_users, *arguments, **keywords)

    @classmethod
    def from_links(cls, *arguments: Any, **keywords: Any) -> "Problem":
        return object.__new__(cls)._hold(core.Problem.from_links, *arguments, **keywords)

    def in_numpy(self) -> core.Problem:
        """With the values that the tensors have now."""
        return self._make(**{name: as_numpy(name, x) for name, x in self.arguments.items()})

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
    if values.dtype in (torch.float16, torch.bfloat16, torch.complex32):
        values = values.to(torch.promote_types(values.dtype, torch.float32))
    return values.numpy(force=True)
