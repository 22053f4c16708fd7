"""Each setting says what it may change, and every command goes by that."""

import pytest
from in_process import stored_run
from support import TOYS, setup_of

from prt_ray import BadInput
from prt_ray.campaign.reading import read_campaign
from prt_ray.campaign.roles import Role
from prt_ray.campaign.settings import Campaign
from prt_ray.runtime.connection import Placement
from prt_ray.setup import with_agent
from prt_ray.triaging.workflow import SecondAgent, triage
from prt_ray.workflows.plan import campaign_from


def test_every_setting_has_a_role():
    assert Campaign.with_role(~Role(0)) == set(Campaign.known())


def test_nothing_that_can_change_a_row_may_change_on_a_resume():
    deciding = Role.EPISODE | Role.AGENT | Role.BOX | Role.SEARCH
    assert not Campaign.with_role(Role.ADJUSTABLE) & Campaign.with_role(deciding)


def test_no_way_of_naming_another_agent_passes_the_first_ones_trust_on(tmp_path):
    other = f"{TOYS}:agent"
    (tmp_path / "c.toml").write_text('agent = "first.zip"\ntrust_agent = true')
    assert not read_campaign(tmp_path / "c.toml", {"agent": other}).trust_agent
    assert read_campaign(tmp_path / "c.toml", {"agent": other, "trust_agent": True}).trust_agent

    run = stored_run(tmp_path / "bundled", "cartpole", 1, agent=None, trust_agent=True)
    assert not campaign_from(str(run), {"agent": other}).campaign.trust_agent
    assert campaign_from(str(run), {}).campaign.trust_agent

    trusted = setup_of("cartpole", trust_agent=True)
    assert not with_agent(trusted, other, None).campaign.trust_agent
    assert with_agent(setup_of("cartpole"), other, None, trust=True).campaign.trust_agent


def test_triage_refuses_the_libraries_that_resume_refuses(tmp_path):
    run = stored_run(tmp_path / "run", f"{TOYS}:Corner", 1, given=None)
    run.manifest = run.manifest.changed(versions=run.manifest.versions | {"scipy": "0.1"})
    with pytest.raises(BadInput, match=r"scipy .* instead of 0\.1.*--allow-mixed"):
        triage(run, 100, SecondAgent(), Placement(1), print)


@pytest.mark.parametrize("name", ["model.zip", "policy.onnx", "."])
def test_an_agent_in_the_campaigns_place_is_sent_to_its_flag(tmp_path, name):
    (tmp_path / "model.zip").write_bytes(b"PK")
    with pytest.raises(BadInput, match=r"is an agent.*--env ID --agent"):
        campaign_from(str(tmp_path / name), {})
