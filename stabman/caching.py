"""Small caches for work that belongs to one point."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, Self, TypeVar, overload

T = TypeVar("T")


class lazy(Generic[T]):
    """`functools.cached_property` without its lock, which shows in the profile of small plants."""

    def __init__(self, function: Callable[[Any], T]) -> None:
        self._function = function
        self.__doc__ = function.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    @overload
    def __get__(self, instance: None, owner: type | None = None) -> Self: ...
    @overload
    def __get__(self, instance: object, owner: type | None = None) -> T: ...
    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self
        value = instance.__dict__[self._name] = self._function(instance)
        return value


class RecentCache(Generic[T]):
    """The most recently used values, by key. It pickles as an empty cache."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: dict[Hashable, T] = {}

    def __len__(self) -> int:
        return len(self._values)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._values

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return type(self), (self._size,)

    def clear(self) -> None:
        """Forget all values."""
        self._values.clear()

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        """The value for `key`, computed if it is not there."""
        if (value := self._values.pop(key, None)) is None:
            for oldest in [*self._values][: 1 - self._size or None]:
                self._values.pop(oldest, None)
            value = compute()
        self._values[key] = value
        return value
