"""A model of a line that takes long to build, and keeps nothing of any one fault."""

import pickle
from functools import lru_cache
from typing import Any, Self

_KEPT = 128
"""More than the 16 terminals of a station have."""


class Model:
    """Relays on like lines share one, since a study makes thousands of them.

    It pickles as its arguments, so the process that is asked for an analysis finds it among its own.
    """

    _recipe: bytes

    @classmethod
    def shared(cls, *arguments: Any) -> Self:
        model: Self = _built(pickle.dumps((cls, arguments)))
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return _built, (self._recipe,)


@lru_cache(_KEPT)
def _built(recipe: bytes) -> Any:
    kind, arguments = pickle.loads(recipe)
    model = kind(*arguments)
    model._recipe = recipe
    return model
