"""Whether a user's subclass has overridden a method, and so voided what jaxiv knows of its own classes."""

from jaxiv.core.tracing import is_built_in_class


def defining_class(cls: type, *methods: str) -> type:
    """The first class, in the order in which Python searches those of `cls`, to define one of `methods`."""
    return next(base for base in cls.__mro__ if any(method in vars(base) for method in methods))


def is_overridden(instance: object, method: str) -> bool:
    """Whether the `method` that `instance` would run comes from a class of the user's."""
    return not is_built_in_class(defining_class(type(instance), method))
