"""What a new launch adds to its domain: a seed for noise, and a nominal value to search from."""

import pytest
from in_process import stored_run
from support import ODD_ENVS, odd_env, setup_of

from prt_ray import BadInput

NOISY = {
    "action noise": {"subject": "humanoid", "vary": {"action_noise": [0, 1]}},
    "fixed observation noise": {"subject": "cartpole", "vary": {"observation_noise": 0.1}},
    "a wrapper's noise": {"subject": "cartpole", "wrappers": [f"{ODD_ENVS}:Jitter"]},
    "a late shove": {"subject": "cartpole", "wrappers": [f"{ODD_ENVS}:Shove"]},
    "a rare gust": odd_env("Gusty"),
}
QUIET = {
    "no noise": {"subject": "cartpole", "vary": {"action_delay": [0, 2]}},
    "noise held at zero": {"subject": "cartpole", "vary": {"observation_noise": 0}},
    "a quiet wrapper": {"subject": "humanoid", "wrappers": ["ClipAction"]},
    "a quiet environment": odd_env("Windy"),
    "the paper's lander": {"subject": "lunar-lander"},
}
WIND = {"env_args": {"enable_wind": True}, "vary": {"env_args.wind_power": [0, 10]}}


@pytest.mark.parametrize("name", NOISY)
def test_noise_gives_each_case_a_seed_unless_the_user_declines(name):
    settings = NOISY[name]
    assert setup_of(**settings).domain.names[-1] == "seed"
    declined = settings | {"vary": settings.get("vary", {}) | {"seed": False}}
    assert "seed" not in setup_of(**declined).domain.names


@pytest.mark.parametrize("name", QUIET)
def test_no_seed_is_added_without_noise(name):
    assert "seed" not in setup_of(**QUIET[name]).domain.names


def test_a_rate_under_noise_is_that_of_all_its_draws(tmp_path):
    (tmp_path / "a.py").write_text("act = lambda o: [0.3 * o[0] + 6 * o[1] + 0.5 * o[2] + o[3]]")

    def failures(name, **vary):
        settings = {"env": "InvertedPendulum-v5", "agent": f"{tmp_path}/a.py:act", "max_steps": 30}
        settings |= {"generator": "random", "vary": {"action_noise": [0, 2]} | vary}
        run = stored_run(tmp_path / name, None, 100, **settings)
        return run.results()["verdict"].to_pylist().count("fail")

    assert failures("default") == failures("asked", seed=True) > 15
    assert failures("one draw", seed=False) < 5


def test_a_case_file_may_lack_the_added_seed_but_not_one_that_was_asked_for(tmp_path):
    cases, header = tmp_path / "cases.csv", "position,velocity,angle,angular_velocity"
    settings = NOISY["fixed observation noise"] | {"from_file": str(cases)}
    cases.write_text(f"{header},seed\n0,0,0,0,7\n")
    assert setup_of(**settings).domain.names[-1] == "seed"
    cases.write_text(f"{header},seed\n0,0,0,0,seven\n")
    with pytest.raises(BadInput, match="row 2"):
        setup_of(**settings)
    cases.write_text(f"{header}\n0,0,0,0\n")
    assert "seed" not in setup_of(**settings).domain.names
    with pytest.raises(BadInput, match="no column 'seed'"):
        setup_of(**settings | {"vary": {"observation_noise": 0.1, "seed": True}})


def test_widening_a_strength_that_starts_at_zero_makes_it_stronger():
    setup = setup_of("lunar-lander", **WIND, widen=3)
    wind = setup.domain.dimensions["env_args.wind_power"]
    assert (wind.low, wind.nominal, wind.high) == (0, 0, 30)
    assert any("env_args.wind_power, which is taken as 0" in note for note in setup.notes)


def test_a_nominal_value_that_the_user_gave_stays():
    own = {"domain": {"env_args.wind_power": {"nominal": 5}}}
    setup = setup_of("lunar-lander", **WIND, **own, widen=3)
    assert setup.domain.dimensions["env_args.wind_power"].high == 20
    assert not any("taken as" in note for note in setup.notes)
