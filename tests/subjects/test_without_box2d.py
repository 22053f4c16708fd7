"""Box2D has no wheel for some machines, and only its own environments may need it."""

import subprocess
import sys

from support import ROOT

from prt_ray.versions import differences

WITHOUT_BOX2D = """
import sys
sys.modules["Box2D"] = None
import pytest, support
from prt_ray import BadInput
from prt_ray.rollout.self_check import self_check

self_check(support.loaded_setup("cartpole", agent=f"{support.TOYS}:agent"), 0)
for source, settings in (("lunar-lander", {}), (None, {"env": "BipedalWalker-v3"})):
    with pytest.raises(BadInput, match="Box2D is not installed. Run 'pip install box2d'"):
        support.loaded_setup(source, agent=f"{support.TOYS}:agent", **settings)
"""


def test_other_subjects_play_and_box2ds_own_say_how_to_install_it():
    subprocess.run([sys.executable, "-c", WITHOUT_BOX2D], cwd=ROOT / "tests", check=True)


def test_a_machine_without_box2d_can_share_a_run_and_one_with_another_cannot():
    with_it, without = {"box2d": "2.3.10"}, {"box2d": "missing"}
    assert differences(with_it, without) == differences(without, with_it) == []
    assert differences({"box2d": "2.3.11"}, with_it) == ["box2d 2.3.11 instead of 2.3.10"]
    assert differences({"mujoco": "missing"}, {"mujoco": "4.2.0"})
