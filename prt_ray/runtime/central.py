"""The central actor as Ray sees it. coordinator.py does its work."""

import pickle
from typing import Any

from prt_ray.runtime import processes


class Central:
    """The relay imports this module, so it imports and returns nothing that is slow to load."""

    def __init__(self, setups: Any, shared: list[Any], plan: Any) -> None:
        """`shared` holds the reference to `setups`, which Ray would resolve if it came bare."""
        from prt_ray.runtime.coordinator import Coordinator

        processes.withhold_sockets_from_forks()
        self._coordinator = Coordinator(setups, shared[0], plan)

    async def exchange(self, changes: Any) -> bytes:
        """Take the driver's Changes, and return a pickled Update."""
        return pickle.dumps(await self._coordinator.exchange(changes), pickle.HIGHEST_PROTOCOL)
