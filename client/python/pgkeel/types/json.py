"""Wrappers that send a Python value as json or jsonb."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

JsonDumps = Callable[[Any], str | bytes]
JsonLoads = Callable[[str], Any]


@dataclass(frozen=True)
class Json:
    """A json parameter. `dumps` replaces the connection's function for this value."""

    obj: Any
    dumps: JsonDumps | None = None


class Jsonb(Json):
    """A jsonb parameter."""
