"""Implements `runs = "ray"`.

server (placement, cluster, objects) <-> driver process (driver, supervisor) <-> one actor per replica (replica)

Only the driver and the actors import Ray. Two words are used throughout:
- An incarnation is one run of a replica's actor, from loading the module to its death.
- A blob is one entry in Ray's object store. It holds all the large values of one reply from an actor.
"""
