"""Choosing and joining the sites of data that has an entry for each."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np


@dataclass(frozen=True, eq=False)
class PerSite:
    """The last axis of each array is the sites. A field may also be a `PerSite` itself, or one value for all."""

    def __getitem__(self, sites: list[int] | np.ndarray) -> Self:
        return self._at(sites)

    def followed_by(self, other: Self) -> Self:
        def join(own: Any, more: Any) -> Any:
            return own.followed_by(more) if isinstance(own, PerSite) else np.concatenate([own, more], axis=-1)

        return replace(self, **{name: join(own, getattr(other, name)) for name, own in self._parts().items()})

    def _at(self, sites: list[int] | np.ndarray, **chosen: Any) -> Self:
        """`chosen` stand in for the fields whose axis is not the sites."""
        parts = {name: part for name, part in self._parts().items() if name not in chosen}
        chosen |= {name: part[sites] if isinstance(part, PerSite) else part[..., sites] for name, part in parts.items()}
        return replace(self, **chosen)

    def _parts(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, PerSite | np.ndarray)}
