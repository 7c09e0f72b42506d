"""What the four classes share."""

import dataclasses
from typing import Any, Self


class Decomposition:
    """A dataclass whose fields are the arguments of a function."""

    rank: Any
    decomposition_: Any
    errors_: list[Any]

    def _function(self) -> Any:
        """Return the function. It is looked up on each use, so that a test can replace it."""
        raise NotImplementedError

    def _options(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in fields}

    def fit_transform(self, tensor: Any) -> Any:
        """Return the model of ``tensor``, and keep it as ``decomposition_``, with ``errors_``."""
        options = self._options() | {"return_errors": True}
        self.decomposition_, self.errors_ = self._function()(tensor, **options)
        return self.decomposition_

    def fit(self, tensor: Any) -> Self:
        """Do as `fit_transform` does, but return this object."""
        self.fit_transform(tensor)
        return self
