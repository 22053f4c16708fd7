"""What the tests of faults play, and a way to make memory seem short."""

import multiprocessing
import os
import subprocess
import time

import gymnasium as gym
from toys import Corner, Troubled

TIMEOUT_S, MARK = 1.0, 0.03125


class Traced(Troubled):
    """Prints each troubled case that it starts, and adds it to the file `trace`."""

    def __init__(self, trace):
        super().__init__()
        self.trace = trace

    def reset(self, env, case, seed):
        if case["how"] != "well":
            print(f"about to {case['how']}")
            with open(self.trace, "a") as file:
                file.write(case["how"] + "\n")
        return super().reset(env, case, seed)


class Forking(Corner):
    """Leaves processes running wherever it is made. One worker crashes, and makes `crashed`."""

    def __init__(self, crashed):
        super().__init__()
        self.crashed = crashed
        multiprocessing.get_context("fork").Process(target=time.sleep, args=[1000]).start()
        subprocess.run(["sh", "-c", "sleep 1000 &"], start_new_session=True)

    def reset(self, env, case, seed):
        if os.environ.get("RAY_AUTH_TOKEN") and not os.path.exists(self.crashed):
            open(self.crashed, "w").close()
            if not os.fork():
                os.setsid()  # Out of the group that Ray kills, and with the worker's sockets.
                time.sleep(1000)
            os._exit(1)
        return super().reset(env, case, seed)


class Slow(gym.Wrapper):
    """Misbehaves in an episode that starts at MARK."""

    def __init__(self, env, how):
        super().__init__(env)
        self.how = how

    def reset(self, **options):
        started = self.env.reset(**options)
        self.is_marked = self.unwrapped.state[0] == MARK
        return started

    def step(self, action):
        if self.is_marked and self.how == "crawls":
            time.sleep(TIMEOUT_S / 3)
        elif self.is_marked:
            self.is_marked = False
            try:
                time.sleep(1000)
            except BaseException:
                if self.how != "swallows":
                    raise
        return self.env.step(action)


def set_free_memory(meminfo, share):
    """Write a stand-in for /proc/meminfo, in place, since it is mounted by its inode."""
    total = 8_000_000
    with meminfo.open("r+") as file:
        for name, value in (("MemTotal", 1), ("MemFree", share), ("MemAvailable", share)):
            file.write(f"{name}: {int(total * value):10} kB\n")
        file.writelines(f"{name}: 0 kB\n" for name in ("Buffers", "Cached", "Active", "Inactive"))
