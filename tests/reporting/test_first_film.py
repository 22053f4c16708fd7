"""The failure that opens the report lies inside the headline's rule, or is said not to."""

import base64
import html
import re
from dataclasses import replace

from in_process import PUZZLES, stored_run, triaged

from prt_ray.analysis.sample import Sample
from prt_ray.reporting.page import write_report
from prt_ray.triaging import scenes
from prt_ray.triaging.recording import record
from prt_ray.triaging.results import Triage
from prt_ray.triaging.rules.survey import Rule
from prt_ray.workflows.replay import replay


def puzzle(folder, name, **settings):
    return stored_run(folder / "run", f"{PUZZLES}:{name}", 120, generator="random", **settings)


def opening(run):
    """The text of the section, the case that its command replays, and whether as shrunk."""
    write_report(run)
    page = (run.folder.path / "report.html").read_text()
    text = html.unescape(re.search('<section id="next">(.*?)</section>', page, re.S)[1])
    case_id, shrunk = re.search(r"replay \S+ (\d+)( --shrunk)?", text).groups()
    return text, int(case_id), bool(shrunk)


def label_frames(run, found):
    """Give each scene one frame, whose bytes name its cluster."""
    recorded = scenes.load(run, found.examples).values()
    scenes.save(run, [replace(s, frame_steps=[0], frames=[label(s.cluster)]) for s in recorded])


def label(cluster):
    return f"cluster {cluster}".encode()


def shows(text, cluster):
    return base64.b64encode(label(cluster)).decode() in text


def test_a_failure_inside_the_rule_is_filmed_if_shrinking_leaves_it(tmp_path):
    found = triaged(run := puzzle(tmp_path, "Sliver"))
    low, _ = found.headline.conditions["a"]
    assert max(found.shrunk["x_a"].to_pylist()) < low
    label_frames(run, found)
    text, case_id, is_shrunk = opening(run)
    assert f"Case {case_id} lies inside" in text and shows(text, None) and not is_shrunk
    assert run.results()["x_a"][case_id].as_py() >= low
    replayed = replay(str(run), case_id, is_shrunk, None).replayed
    assert replayed["trajectory_hash"] == scenes.load(run, found.examples)[None].trajectory_hash
    assert Triage.of(run, Sample.of(run)).examples == found.examples

    room_for_one = replace(found.effort, budget=found.effort.episodes + scenes.EPISODES_PER_SCENE)
    (scene,) = record(run.setup(), replace(found, effort=room_for_one))
    assert scene.cluster is None


def test_an_older_triage_shows_a_scene_inside_the_rule_or_says_that_it_has_none(tmp_path):
    run = puzzle(tmp_path, "TwoReasons", subject_args={"far": "fell", "near": "stalled"})
    label_frames(run, found := triaged(run))
    assert [cluster.reasons for cluster in found.clusters] == [["stalled"], ["fell"]]
    for low, cluster, side in ((0.2, 0, "inside"), (0.7, 1, "inside"), (0.95, 0, "outside")):
        survey = replace(found.survey, rules=[Rule({"a": [low, 1]}, 200, 200, False, 0.5)])
        replace(found, survey=survey, rule_example=None).save(run)
        text, case_id, is_shrunk = opening(run)
        assert f"That lies {side} the headline's rule" in text and shows(text, cluster)
        assert found.clusters[cluster].reasons[0] in text
        assert (case_id, is_shrunk) == (found.clusters[cluster].shrunk["case_id"], True)


def test_a_case_that_shrinks_to_the_nominal_one_is_replayed_as_shrunk(tmp_path):
    triaged(run := puzzle(tmp_path, "AtRest"))
    text, _, is_shrunk = opening(run)
    assert "with nothing moved" in text and is_shrunk
