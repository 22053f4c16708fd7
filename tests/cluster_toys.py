"""A subject whose physics differ from machine to machine."""

import os

from toys import Corner


class Drifting(Corner):
    def reset(self, env, case, seed):
        drift = float(os.environ.get("DRIFT", 0))
        return super().reset(env, case | {"a": case["a"] + drift}, seed)
