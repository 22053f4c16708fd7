"""The summary speaks in the user's terms."""

import numpy as np
import pytest
from in_process import stored_run
from support import TOYS, setup_of

from prt_ray import BadInput
from prt_ray.display.summary import summary
from prt_ray.store.case_words import in_words
from prt_ray.store.status import read_status


def test_a_case_is_given_in_physical_values():
    domain = setup_of("humanoid", vary={"start": False, "push": [0, 1], "mass": [0.5, 2]}).domain
    case = {"push": 0.62, "mass": 1.0, "push_step": 156, "push_direction": 1.5}
    words = in_words([case[name] for name in domain.names], domain)
    assert words == "push 0.62 m/s at step 156 towards 1.5 rad"


def test_the_nearest_failure_comes_with_its_values_and_those_outside_the_box_are_told(tmp_path):
    cases = np.array([[0.5, 0.5], [1.3, 1.4], [1.1, 0.9]])
    run = stored_run(tmp_path / "run", f"{TOYS}:Corner", 3, cases, generator="random", widen=2)
    status = read_status(run)
    assert status.nearest_case == {"a": 1.1, "b": 0.9}
    said = summary(status, None, False)
    assert "case 2, with a 1.1, b 0.9." in said
    assert "Of the 2 failures, 2 lay outside the box" in said
    assert status.mean_return == pytest.approx(3 * cases.sum(axis=1).mean())


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ({"push": [-1, 1]}, r"0 or more \(m/s\)"),
        ({"action_delay": [0, 0.5]}, "whole numbers of steps"),
    ],
)
def test_a_message_about_a_range_gives_its_unit(vary, words):
    with pytest.raises(BadInput, match=words):
        setup_of("humanoid", vary=vary)
