"""A user's factory that takes named values: giving them in the form that it needs."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from opcorr.config.fields import Shape, suggestion
from opcorr.errors import InputError
from opcorr.operators.base import Operator
from opcorr.operators.calling import Expected, blaming
from opcorr.operators.external import as_operator, expected_operator, in_unit
from opcorr.operators.spaces import Space
from opcorr.operators.torch_function import IN_TORCH, TorchFunction

Values = Mapping[str, Tensor]  # in double precision
Form = Callable[[Tensor], Any]


def _in_numpy(value: Tensor) -> Any:
    return value.numpy(force=True).copy()[()]


TORCH_FORMS: tuple[Form, ...] = (Tensor.float, Tensor.clone)


def takes(function: Any, names: Mapping[str, Any]) -> bool:
    """Whether it is a factory that can be called with just these keywords."""
    if isinstance(function, nn.Module):
        return False
    try:
        inspect.signature(function).bind(**names)
    except (TypeError, ValueError):
        return False
    return True


def _check_names(function: Any, values: Values) -> None:
    if not callable(function):
        raise InputError(f"expected a function of the unknowns, got {type(function).__name__}")
    signature = inspect.signature(function)
    for name in values:
        try:
            signature.bind_partial(**{name: None})
        except TypeError:
            hint = suggestion(name, signature.parameters) if signature.parameters else "it has none"
            raise InputError(f"it has no parameter {name!r}; {hint}") from None
    try:
        signature.bind(**values)
    except TypeError as error:
        raise InputError(f"{error}; make it an unknown, or give it a default") from None


def _may_be_the_wrong_form(error: BaseException) -> bool:
    """Whether it may say no more than that the factory is written for the other library."""
    while error.__cause__:
        error = error.__cause__
    return isinstance(error, TypeError | AttributeError) or str(error) == IN_TORCH


class Factory:
    """Values go in as NumPy's if that works, and otherwise as torch's."""

    def __init__(
        self,
        function: Callable[..., Any],
        values: Values,
        images: Space,
        name: str,
        layout: Callable[[Shape], Shape],
    ) -> None:
        """`values` are any with which it works. They give `operator`."""
        self.function, self.name, errors = function, name, list[InputError]()
        with blaming(name):
            _check_names(function, values)
        for self.form in (_in_numpy, *TORCH_FORMS):
            try:
                source = self.source(values, self.form)
                self.operator = expected_operator(source, Expected(name, images, layout))
                return
            except InputError as error:
                errors.append(error)
        raise min(errors, key=_may_be_the_wrong_form)

    def source(self, values: Values, form: Form) -> Any:
        """What the user's function returns."""
        with blaming(self.name):
            source = self.function(**{name: form(value) for name, value in values.items()})
            if source is None:
                raise InputError("it returns None")
        return source

    def in_unit(self, values: Values, unit: float) -> Operator:
        """The operator for other values, divided by `unit`."""
        source, first = self.source(values, self.form), self.operator
        if isinstance(first, TorchFunction):
            return in_unit(first.with_function(source), unit)
        images, shape = first.image_space, first.data_shape
        return in_unit(as_operator(source, images, shape, name=self.name, like=first), unit)

    def traced(self, values: Values, form: Form, x: Tensor) -> Tensor:
        """A x, with whatever graph the user's code keeps back to the values."""
        source = self.source(values, form)
        if isinstance(self.operator, TorchFunction):
            return self.operator.with_function(source).forward(x)
        if isinstance(source, Operator):
            data = source.forward(x)
        elif isinstance(source, Tensor):
            data = x.flatten(1).to(source.dtype) @ source.T
        else:
            data = torch.stack([source[0](image.clone()) for image in x])
        return data.reshape(len(x), *self.operator.data_shape)
