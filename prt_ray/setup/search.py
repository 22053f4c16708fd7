"""The settings that follow from the choice of generator, and what to tell the user about them."""

from prt_ray import generators, limits
from prt_ray.domain import UNLIMITED, Real
from prt_ray.errors import BadInput
from prt_ray.setup.base import Setup
from prt_ray.text import listed


def with_rate_limit(setup: Setup) -> Setup:
    """`setup` with a note on the cases that `max_rate` needs, and those cases if none are given."""
    campaign = setup.campaign
    if not campaign.max_rate:
        return setup
    method = generators.rate_method(campaign.generator, bool(setup.domain.quantities.any()))
    if campaign.from_file or not method:
        cause = "a file's cases give" if campaign.from_file else f"{campaign.generator} gives"
        fix = "Remove from_file" if campaign.from_file else "Add --generator random"
        raise BadInput(
            f"max_rate needs a failure rate, and {cause} none. {fix}, or remove max_rate."
        )
    if method == "uniform" and campaign.widen:
        raise BadInput(
            "max_rate counts only cases inside the box, and with widen few lie there. "
            "Leave out widen, or add --set widen=1."
        )
    if method == "weighted" and campaign.max_failures:
        raise BadInput("importance gives no rate if it stops at a failure. Remove max_failures.")
    needed = generators.cases_for_bound(campaign.max_rate, method)
    if needed > limits.CASES:
        raise BadInput(
            f"max_rate = {campaign.max_rate:g} needs {needed:,} cases, over the limit of "
            f"{limits.CASES:,}. Give a higher rate."
        )
    note = f"max_rate = {campaign.max_rate:g} needs {needed:,} cases, and more if any fail."
    if method == "weighted":
        note += " Only uniform cases count for it, so --generator random needs a fifth as many."
    if campaign.cases and campaign.cases < needed:
        note += f" The {campaign.cases:,} that are planned cannot pass --check."
    elif not (campaign.cases or campaign.time_limit):
        setup = setup.changed(cases=needed)
    return setup.noting(note)


def with_explorer_note(setup: Setup) -> Setup:
    """`setup` with a note if its `explorer` has no effect, since the generator is not `guided`."""
    campaign = setup.campaign
    if campaign.explorer == "prt" or campaign.generator in ("guided", campaign.explorer):
        return setup
    return setup.noting(
        f"Only guided has an explorer, so {campaign.generator} plays no corners. Add --generator "
        "guided, or --generator corners."
    )


def with_widening_notes(setup: Setup) -> Setup:
    """Raises BadInput if `widen` changes nothing, and warns where it may reach impossible cases."""
    if not setup.campaign.widen:
        return setup
    ranges = {name: d for name, d in setup.domain.dimensions.items() if isinstance(d, Real)}
    if not any(d.box for d in ranges.values()):
        raise BadInput(
            "widen has no range to widen: each dimension is a seed, a choice, or at its physical "
            "limits. Add a range under [vary], or leave widen out."
        )
    crossing = [
        name
        for name, d in ranges.items()
        if d.box and d.low < 0 <= d.box[0] and tuple(d.limits) == UNLIMITED
    ]
    if not crossing:
        return setup
    note = (
        f"widen takes {listed(crossing)} below zero. If that is impossible, give a smaller widen, "
        "or give a subject's own dimension limits=(0, math.inf)."
    )
    return setup.noting(note)
