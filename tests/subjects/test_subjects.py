import numpy as np
import pyarrow.parquet as pq
import pytest
from support import ROOT, loaded_setup, setup_of

from prt_ray import BadInput, Real
from prt_ray.campaign.reading import read_campaign
from prt_ray.rollout.loaded import LoadedSetup, Request
from prt_ray.rollout.plain import PlainLoop
from prt_ray.rollout.self_check import self_check
from prt_ray.setup import gather_subject

PAPER_AGENTS = {"cartpole": "ppo", "lunar-lander": "ppo", "mountain-car": "tqc"}


def domain_of(source=None, **settings):
    return gather_subject(read_campaign(source, settings)).domain


@pytest.mark.parametrize("subject", PAPER_AGENTS)
def test_the_papers_verdicts_are_reproduced(reference, subject):
    """All its failures and a sample of its passes."""
    published = pq.read_table(reference / f"verdicts/{subject}.parquet").to_pandas()
    is_failure = published.published_verdict == "fail"
    published = published[is_failure | (published.index % (len(published) // 150) == 0)]
    agent = reference / f"agents/paper/{subject}-{PAPER_AGENTS[subject]}.zip"
    loaded = loaded_setup(subject, agent=str(agent))
    cases = published[loaded.setup.domain.columns].to_numpy().tolist()
    outcomes = self_check(loaded)[0].play(map(Request, range(len(cases)), cases))
    verdicts = [outcomes[key].verdict for key in range(len(cases))]
    assert verdicts.count("fail") == 40
    assert verdicts == list(published.published_verdict)


def test_humanoids_written_names_and_box_are_the_models():
    assert domain_of("humanoid").dimensions == domain_of("mujoco", env="Humanoid-v4").dimensions
    assert domain_of("humanoid").names == domain_of("mujoco", env="Humanoid-v4").names
    assert len(domain_of("humanoid-v5")) == 47
    assert not domain_of("humanoid-wide").nominal.any()


@pytest.mark.parametrize(
    ("env", "count", "position", "velocity"),
    [
        ("Hopper-v5", 12, 0.005, 0.005),
        ("Walker2d-v4", 18, 0.005, 0.005),
        ("Ant-v5", 29, 0.1, 0.3),
        ("InvertedPendulum-v4", 4, 0.01, 0.01),
        ("InvertedDoublePendulum-v5", 6, 0.1, 0.3),
    ],
)
def test_a_mujoco_domain_comes_from_the_reset_noise(env, count, position, velocity):
    dimensions = list(domain_of(env=env).dimensions.values())
    assert len(dimensions) == count
    assert (dimensions[0], dimensions[-1]) == (Real(-position, position), Real(-velocity, velocity))


@pytest.mark.parametrize(
    ("settings", "fix"),
    [
        ({"env": "HalfCheetah-v5"}, "min_return"),
        ({"env": "Hopper-v5", "env_args": {"terminate_when_unhealthy": False}}, "min_return"),
        ({"env": "Hopper-v5", "env_args": {"reset_noise_scale": 0}}, "width"),
        ({"env": "Reacher-v5"}, "min_return=-3.75"),
        ({"env": "Pendulum-v1"}, "min_return"),
        ({"env": "Hoper-v5"}, "Hopper"),
        ({"env": "Hopper-v5", "env_args": {"gravity": 1}}, "gravity"),
    ],
)
def test_an_environment_that_gives_no_campaign_says_what_to_supply(settings, fix):
    with pytest.raises(BadInput, match=fix):
        setup_of(**settings)


def test_a_return_threshold_judges_an_environment_that_never_terminates(tmp_path):
    (tmp_path / "idle.py").write_text("import numpy\ndef act(observation): return numpy.zeros(6)")
    settings = {"env": "HalfCheetah-v5", "agent": f"{tmp_path}/idle.py:act", "max_steps": 5}
    for least, expected in ((100, ("fail", "return below 100")), (-100, ("pass", None))):
        outcome = PlainLoop(loaded_setup(**settings, min_return=least)).play(Request(0, [0.0] * 18))
        assert (outcome.verdict, outcome.reason, outcome.steps) == (*expected, 5)


@pytest.mark.parametrize(
    ("subject", "case", "margin"),
    [
        ("cartpole", [0.9, -0.3, 0, 0], 1 - 0.9 / 2.4),
        ("cartpole", [0, 0, np.radians(3), 0], 0.75),
        ("mountain-car", [-0.5, 0], 0),
        ("humanoid", [0, 0, -0.3] + [0] * 44, 0.1),
    ],
)
def test_margins_after_one_step(subject, case, margin):
    outcome = PlainLoop(loaded_setup(subject, max_steps=1)).play(Request(0, case))
    assert outcome.margin == pytest.approx(margin, abs=0.02 if subject == "humanoid" else 1e-6)


def test_a_harder_push_down_leaves_the_lander_less_margin():
    loop = PlainLoop(loaded_setup("lunar-lander", max_steps=5))
    gentle, hard = (loop.play(Request(0, [0, force])).margin for force in (0, -1500))
    assert hard < gentle < 0


def test_the_execution_seed_changes_a_noisy_episode():
    loops = [PlainLoop(loaded_setup("lunar-lander", exec_seed=seed)) for seed in (42, 42, 43)]
    first, again, other = (loop.play(Request(0, [0, 0])).trajectory_hash for loop in loops)
    assert first == again != other


@pytest.mark.parametrize(
    "config",
    [path for path in sorted(ROOT.glob("configs/*.toml")) if "study" not in path.name],
    ids=lambda path: path.stem,
)
def test_each_shipped_campaign_plays(config, request):
    settings = {} if config.stem == "humanoid-push" else {"max_steps": 20}
    if config.stem == "humanoid-v5":
        settings["agent"] = str(request.getfixturevalue("reference") / "agents/humanoid-v5-ppo")
    setup = setup_of(config, **settings)
    runner, findings = self_check(LoadedSetup(setup))
    assert findings.notices == []
    assert runner.plain.play(Request(0, setup.domain.nominal.tolist())).was_judged
