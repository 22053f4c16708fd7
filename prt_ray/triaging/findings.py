"""What a triage found, in plain words. Each sentence counts only episodes that were played."""

from prt_ray.domain import Domain
from prt_ray.text import count, listed
from prt_ray.triaging.nudge import nudged_dimensions
from prt_ray.triaging.results import POINT, REGION, UNCONFIRMED, UNKNOWN, Cluster, Triage
from prt_ray.triaging.rules.survey import WHY_NOT_SOUGHT, in_words


def rules(triage: Triage) -> list[str]:
    """The rules and the safe box, or that no rule holds, or why none was sought."""
    if triage.survey and triage.sought_rules:
        return in_words(triage.survey, triage.domain)
    return [WHY_NOT_SOUGHT[triage.conclusion]]


def findings(triage: Triage) -> list[str]:
    if not len(triage.failures):
        return []
    effort, quantities = triage.effort, triage.domain.quantities
    said = [*_pattern(triage), *_unnudged(triage)]
    if effort.nominal_fails and quantities.all():
        said.append("The agent fails from the nominal case itself, with no dimension moved.")
    elif effort.nominal_fails and quantities.any():
        said.append("With some seeds the agent fails from the nominal case itself.")
    if unconfirmed := triage.count(UNCONFIRMED):
        said.append(
            f"{count(unconfirmed, 'failure')} did not repeat when played again: the subject or the "
            "agent is not deterministic, an episode timed out, or this machine differs from "
            "the run's."
        )
    said += _second_agent(triage)
    if effort.is_cut_short:
        left = triage.count(None)
        unexamined = f"{left:,} of the failures were not examined, and " * bool(left)
        said.append(
            f"The budget of {effort.budget:,} episodes ran out: {unexamined}shrunk cases may not "
            "be the smallest. Raise --budget."
        )
    return said


def counts(cluster: Cluster) -> str:
    """What is known of a cluster's failures, such as "3 in a region, 1 not examined"."""
    words = {
        REGION: "in a region",
        POINT: "at an isolated point",
        UNKNOWN: "confirmed",
        UNCONFIRMED: "not confirmed",
        None: "not examined",
    }
    parts = [
        f"{cluster.kinds[kind]:,} {said}" for kind, said in words.items() if cluster.kinds[kind]
    ]
    if cluster.avoidable is not None:
        parts.append(f"{cluster.avoidable:,} avoidable")
    return ", ".join(parts)


def moves(cluster: Cluster, most: int = 8) -> str:
    return listed([f"{name} = {value}" for name, value in cluster.moved.items()], most)


def lengths(cluster: Cluster) -> str:
    shortest, longest = cluster.steps
    return f"{f'{shortest:,} to ' * (shortest < longest)}{count(longest, 'step')}"


def _pattern(triage: Triage) -> list[str]:
    regions, points = triage.count(REGION), triage.count(POINT)
    if not (nudged := regions + points):
        return []
    of = (
        f"of {nudged:,}"
        if nudged == len(triage.failures)
        else f"of the {nudged:,} that were nudged"
    )
    # A short budget examines as many of a small cluster as of a large one, so weigh them by size.
    lean = sum(
        cluster.size * (cluster.kinds[REGION] - cluster.kinds[POINT]) / examined
        for cluster in triage.clusters
        if (examined := cluster.size - cluster.kinds[None])
    )
    if regions > points and lean > 0:
        said = f"The failures lie mainly in regions: {regions:,} {of} persist under a small nudge."
    elif points > regions and lean < 0:
        said = (
            f"The failures are mainly isolated points: {points:,} {of} mostly vanish under a "
            "small nudge."
        )
    else:
        said = f"The failures are of both kinds: {regions:,} {of} persist under a small nudge."
    if held := _held(triage.domain):
        said += f" That says nothing about {listed(held)}, which a nudge leaves unchanged."
    return [said]


def _held(domain: Domain) -> list[str]:
    pairs = zip(domain.names, nudged_dimensions(domain), strict=True)
    return [name for name, moves in pairs if not moves]


def _unnudged(triage: Triage) -> list[str]:
    if not (unknown := triage.count(UNKNOWN)):
        return []
    repeated = f"{count(unknown, 'failure')} repeated exactly when played again"
    if not triage.domain.quantities.any():
        return [
            f"{repeated}. A case is only a seed, so there is nothing to nudge or shrink, and the "
            "failures are grouped by their reason and length."
        ]
    if not nudged_dimensions(triage.domain).any():
        return [f"{repeated}. None was nudged, since a choice has no neighbours."]
    return [f"{repeated}, but no nudged copy was judged, so nothing is known of the cases nearby."]


def _second_agent(triage: Triage) -> list[str]:
    if not triage.effort.second_agent:
        return ["No second agent was tried, so a failing case may be impossible for any agent."]
    verdicts = triage.failures["avoidable"].to_pylist()
    passed, judged = verdicts.count(True), len(verdicts) - verdicts.count(None)
    said = []
    if passed:
        said.append(
            f"The second agent passes {passed:,} of the {count(judged, 'failing case')} that it "
            "was judged on, so those are avoidable."
        )
    elif judged:
        said.append(
            f"The second agent passes none of the {count(judged, 'failing case')} that it was "
            "judged on, so they may be impossible for any agent."
        )
    if unjudged := triage.failures["confirmed"].to_pylist().count(True) - judged:
        said.append(
            f"The second agent ended {count(unjudged, 'case')} in an error or a time-out. "
            "Add --verbose to triage to see why."
        )
    return said
