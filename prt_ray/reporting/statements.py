"""The nearest failure and the failure rate in plain words, for the terminal and for the page."""

from prt_ray.store.rate import RateBasis
from prt_ray.store.status import Status
from prt_ray.text import count, share

FEWEST_FAILURES = 20
"""With fewer effective failures, the approximate interval is itself unreliable."""


def about_nearest(status: Status) -> list[str]:
    """Nothing unless the run sought the nearest failure, or looked beyond its box."""
    nearest, inside = status.nearest_failure, status.in_box
    if not (status.widen or status.generator == "nearest") or not status.passes + status.failures:
        return []
    outside = f" Of the {count(status.cases, 'case')}, {inside['cases']:,} lay inside the box."
    caveat = "A nearer failure may exist." + outside * bool(status.widen)
    if not nearest:
        where = f"up to {status.widen:g} times as far out as" if status.widen else "inside"
        return [f"No failure was found {where} the box.", caveat.replace("A nearer", "A")]
    distance, case = nearest["distance"], f"case {nearest['case_id']}"
    if status.about_nearest_case:
        case += f", with {status.about_nearest_case}"
    if distance > 1:
        times = next(text for n in range(2, 18) if float(text := f"{distance:.{n}f}") > 1)
        lead = "No failure inside the box." if inside["cases"] else "No case lay inside the box."
        return [f"{lead} The nearest found is {times} times as far out: {case}.", caveat]
    said = [
        f"The nearest failure found is inside the box, at {distance:.3g} of the way from the "
        f"nominal case to its surface: {case}."
        if distance
        else f"The agent fails with every range at its nominal value: {case}."
    ]
    if status.widen:
        said.append(
            f"The box holds {inside['failures']:,} of the {count(status.failures, 'failure')}."
        )
    return said


def about_rate(status: Status) -> list[str]:
    """The rate, then why it is suspect if it is, and then what else qualifies it."""
    rate, basis = status.rate, status.rate_basis
    if not (rate and basis):
        return [why_no_rate(status)] if status.generator == "importance" and status.cases else []
    among = "valid " * basis.among_valid + "uniform cases" + " of the box" * bool(status.widen)
    among += " that could be judged" * bool(basis.unjudged and not basis.weighted_cases)
    said = [
        f"The failure rate among {among} is {share(rate.estimate)} "
        f"({'exact' if rate.exact else 'approximate'} 95% interval {share(rate.low)} to "
        f"{share(rate.high)}).",
        f"The rate's guaranteed 95% upper bound is {share(rate.guaranteed_high)}, from "
        f"{count(basis.uniform_cases, 'uniform case')}"
        + ", with errors and time-outs counted as failures" * bool(basis.unjudged)
        + ".",
    ]
    if rate.suspect:
        said.insert(1, _why_suspect(basis))
    said += _uncounted_failures(status, basis)
    if basis.weighted_cases:
        if basis.effective_failures < FEWEST_FAILURES:
            said.append(
                "Too few failures carry the estimate (in effect "
                f"{basis.effective_failures:.0f}), so it and its interval may be far off. "
                "Play more cases."
            )
        said.append(
            "The estimate covers only the regions of failures that were found. Only the "
            "guaranteed bound limits the rest."
        )
    elif status.generator == "importance" and basis.uniform_cases < status.in_box["cases"]:
        said.append(
            "Too few failures were found for importance sampling to begin, so the estimate rests "
            "on the uniform cases alone. Play more cases."
        )
    return said


def _why_suspect(basis: RateBasis) -> str:
    if basis.unmeasured_case is None:
        return (
            "This rate is suspect: the run used the method of prt-ray 0.2.0, which can meet a "
            "region of failures and leave it out. A launch with a new --seed checks for that."
        )
    said = (
        "This rate is suspect: the run met failures whose share of it could not be measured, such "
        f"as case {basis.unmeasured_case}."
    )
    return (
        f"{said} The true rate may lie well above the interval." if basis.weighted_cases else said
    )


def _uncounted_failures(status: Status, basis: RateBasis) -> list[str]:
    """Why the run has more failures than its rate seems to allow."""
    inside = status.in_box["failures"]
    outside, said = status.failures - inside, []
    if outside:
        said.append(
            f"Of the {count(status.failures, 'failure')}, {outside:,} lay outside the box, and "
            "so do not count towards the rate."
        )
    if inside and not basis.effective_failures:
        said.append(
            f"The {count(inside, 'failure')} inside the box came while the search was still "
            "learning. Such cases have no weight, but show that the rate is above zero."
        )
    return said


def why_no_rate(status: Status) -> str:
    if status.generator == "importance" and status.why == "failure limit":
        return (
            "No failure rate is given: stopping at --max-failures would bias it. "
            "Launch again without that limit."
        )
    unjudged = "no uniform case of the box was judged"
    cause = {
        "file": "these cases came from a file, and nothing says how they were chosen",
        "corners": "corners show whether the extremes fail, and not how common failures are",
        "sobol": "Sobol cases are spread evenly but are not independent",
        "random": unjudged,
        "importance": unjudged,
    }.get(status.generator, f"{status.generator} seeks failures out, so their share is biased")
    return (
        f"No failure rate is given: {cause}. A rate needs --generator random, "
        "or --generator importance if failures are rare."
    )
