import json
import os

import imageio_ffmpeg
import numpy as np
import pandas as pd
import pytest
from in_process import stored_run
from support import TOYS, cli

from prt_ray import BadInput
from prt_ray.rollout.rendering import mujoco_backend


def test_replay_says_when_a_case_differs_and_which_versions_do(tmp_path):
    stored_run(run := tmp_path / "run", f"{TOYS}:Corner", 10)
    assert json.loads(cli("replay", run, 7, "--json").stdout)["matches"]
    assert "cases 0 to 9" in cli("replay", run, 10, code=2).stderr
    part = min(run.glob("results/part-*"))
    pd.read_parquet(part).assign(trajectory_hash="other").to_parquet(part)
    for later in set(run.glob("results/part-*")) - {part}:
        later.unlink()
    manifest = json.loads((run / "manifest.json").read_text())
    manifest["versions"]["mujoco"] = "3.0.0"
    (run / "manifest.json").write_text(json.dumps(manifest))
    assert "instead of 3.0.0" in cli("replay", run, 0, code=1).stdout


@pytest.mark.parametrize(("subject", "video"), [("humanoid", "a.mp4"), ("cartpole", "a.gif")])
def test_a_video_shows_the_episode_on_a_machine_with_no_screen(tmp_path, subject, video):
    if subject == "humanoid":
        try:
            mujoco_backend()
        except BadInput as reason:
            pytest.skip(str(reason))
    stored_run(tmp_path / "run", subject, 1, agent=None, max_steps=12)
    headless = {key: value for key, value in os.environ.items() if key != "DISPLAY"}
    done = cli("replay", "run", 0, "--video", video, cwd=tmp_path, env=headless)
    assert "hash matches" in done.stdout and all(
        "Filming" in line for line in done.stderr.splitlines()
    )
    assert "step 0 of" in done.stderr
    _, *frames = imageio_ffmpeg.read_frames(str(tmp_path / video))
    assert (
        len(frames) > 10
        and frames[0] != frames[-1]
        and np.frombuffer(frames[0], np.uint8).std() > 5
    )
    assert (
        "never overwritten"
        in cli("replay", "run", 0, "--video", video, cwd=tmp_path, code=2).stderr
    )


def test_missing_rendering_names_what_to_install(monkeypatch):
    monkeypatch.setenv("MUJOCO_GL", "nothing")
    with pytest.raises(BadInput, match="libosmesa6"):
        mujoco_backend()
