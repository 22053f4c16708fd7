"""How a stretch of playing ends when Ray is lost."""

import threading
from types import SimpleNamespace

import pytest

from prt_ray.errors import RunAborted, RunHopeless
from prt_ray.store.run import STOPPED
from prt_ray.workflows.session import INTERRUPTED, _Session


def follow(error, is_signalled):
    interrupted = threading.Event()

    def poll():
        if is_signalled:
            interrupted.set()
        raise error

    task = SimpleNamespace(writer=None, ending=None, campaign=SimpleNamespace(time_limit=None))
    return _Session(task, print, interrupted).follow(SimpleNamespace(poll=poll), None)


def test_a_signal_that_also_ends_ray_stops_the_run_and_hides_no_other_fault():
    assert follow(RunAborted("The head was lost."), True) == (STOPPED, INTERRUPTED)
    for error, is_signalled in ((RunAborted(), False), (RunHopeless(), True)):
        with pytest.raises(type(error)):
            follow(error, is_signalled)
