"""The doctor command."""

from prt_ray.cli import options as o
from prt_ray.errors import RunAborted


def doctor(address: o.Address = None) -> None:
    """Check this installation or a cluster, and say how to mend each problem."""
    from prt_ray.display.terminal import say
    from prt_ray.text import count
    from prt_ray.workflows.doctor import PROBLEM, examine

    problems = 0
    for check in examine(address):
        say(f"{check.grade:8} {check.topic:15} {check.text}")
        problems += check.grade == PROBLEM
    if problems:
        raise RunAborted(f"Found {count(problems, 'problem')}. Each line above says what to do.")
    say("Ready to run campaigns.")
