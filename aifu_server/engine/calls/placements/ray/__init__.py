"""`runs = "ray"`.

server (placement, cluster, parcels) <-> driver process (driver, keeper) <-> one actor per replica (replica)

Only the driver and the actors import Ray.
"""

from aifu_server.engine.calls.placements.ray.placement import OnRay

__all__ = ["OnRay"]
