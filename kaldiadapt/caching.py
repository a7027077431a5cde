"""Caches that belong to an object and end with it, so that no module holds a system's or a speaker's data."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])


def cached_on_first_argument(size: int = 1) -> Callable[[_Function], _Function]:
    """Keep the results of a function's latest `size` different calls in its first argument.

    The other arguments must be hashable, and are given by position.
    """

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def cached(owner: object, *arguments: Any) -> Any:
            results = vars(owner).setdefault("_cached_calls", {}).setdefault(function, {})
            if arguments not in results:
                if len(results) == size:
                    del results[next(iter(results))]  # first, so that old and new are never in memory together
                results[arguments] = function(owner, *arguments)
            return results[arguments]

        return cast(_Function, cached)

    return decorate


def forget(owner: object) -> None:
    """Give a copy of an object caches of its own."""
    vars(owner).pop("_cached_calls", None)
