"""Subjects whose failures have a known shape that an analysis could get wrong."""

import zlib

from toys import Corner

from prt_ray import Categorical, Integer, Real
from prt_ray.domain import Seed

MARKUP = "<img src=x onerror=alert(1)> [bold]$\\oops$[/bold] \x1b[31m"


def second(observation):
    return 1


def broken(observation):
    """Passes the check at the start, and raises in every case."""
    if observation.any():
        raise ValueError("no action")
    return 0


class Puzzle(Corner):
    max_steps, reuse_env = 1, True

    def margin(self, episode):
        return None

    def failure(self, episode):
        return self.reason(*episode.case.values())


class Marked(Puzzle):
    """Two failing regions, one of which `second` passes, and names full of markup."""

    domain = {MARKUP: Real(0, 1), "b": Real(0, 1)}

    def failure(self, episode):
        a, _ = episode.case.values()
        return (a > 0.85 or (a < 0.1 and not episode.actions[0])) and MARKUP


class Needle(Puzzle):
    """Two of 47 dimensions decide."""

    domain = {f"d{i}": Real(0, 1) for i in range(47)}

    def reason(self, *case):
        return case[3] < 0.15 and case[20] < 0.3


class Grid(Puzzle):
    """A failing block and one failing cell."""

    domain = {"n": Integer(0, 9), "m": Integer(0, 9)}

    def reason(self, n, m):
        return (n >= 7 and m >= 7) or (n, m) == (2, 2)


class Choices(Puzzle):
    def __init__(self, roads=("dry", "wet", "ice")):
        super().__init__()
        self.domain = {"road": Categorical(list(roads)), "tyre": Categorical(["new", "worn"])}

    def reason(self, road, tyre):
        return road == "ice"


class TwoReasons(Puzzle):
    """The second way to fail lies between the first and the nominal case."""

    domain = {"a": Real(0, 1, nominal=0), "b": Real(0, 1, nominal=0)}

    def __init__(self, far="", near=""):
        super().__init__()
        self.far, self.near = far, near

    def reason(self, a, b):
        return (self.far if a > 0.8 else self.near if a > 0.3 else "").format(a)


class Sliver(Puzzle):
    """Fails above 0.7, and in a sliver that leads from there towards the nominal case."""

    domain = TwoReasons.domain

    def reason(self, a, b):
        return a > 0.7 or (a > 0.2 and b < 0.01)


class AtRest(Sliver):
    def reason(self, a, b):
        return a < 0.3


class OnlyCorners(Sliver):
    def is_valid(self, case):
        return case["b"] in (0, 1)


class Seeds(Puzzle):
    domain = {"seed": Seed()}

    def reason(self, seed):
        return {0: "fell", 1: "ran off"}.get(zlib.crc32(str(seed).encode()) % 10)


class Pushed(Puzzle):
    """An odd seed falls to a hard push on a heavy body. Every other seed is safe."""

    domain = {
        "seed": Seed(),
        "push": Real(0, 1, nominal=0),
        "body_mass.torso": Real(1, 2, nominal=1),
        "action_delay": Integer(0, 2, nominal=0),
    }

    def reason(self, seed, push, mass, delay):
        return seed % 2 and push > 0.6 and mass > 1.3 and f"height {1.5 - push:.2f} below 1"


class TwoBoxes(Puzzle):
    domain = {f"d{i}": Real(-1, 1) for i in range(20)}

    def reason(self, *x):
        first = x[0] > 0.2 and abs(x[1]) < 0.4 and x[2] < -0.2
        return first or (x[7] < -0.3 and x[8] > 0.3 and x[9] > 0.1)


class Late(Puzzle):
    """Fails in 56%, 75% and 98% of cases at each delay, and otherwise by chance."""

    domain = {"delay": Integer(0, 2, nominal=0), "friction": Real(0.5, 1.5)}

    def reason(self, delay, friction):
        return zlib.crc32(str(friction).encode()) % 100 < (56, 75, 98)[delay]


class StrictTriangle(Corner):
    def is_valid(self, case):
        return case["a"] >= case["b"]

    def reset(self, env, case, seed):
        assert self.is_valid(case)
        return super().reset(env, case, seed)
