"""A campaign as a task for the runtime: where it goes on from, and when it ends."""

from functools import partial

from prt_ray import generators, limits
from prt_ray.campaign import case_file
from prt_ray.campaign.code import Code
from prt_ray.campaign.settings import Campaign
from prt_ray.domain import Domain
from prt_ray.errors import RunHopeless
from prt_ray.generators import sources
from prt_ray.generators.sources import History, Source
from prt_ray.records import FAIL, Row
from prt_ray.runtime.messages import Job, Update
from prt_ray.setup import CASES, Setup
from prt_ray.store.manifest import Canary
from prt_ray.store.writer import Writer

HOPELESS_AFTER = 20
"""A run ends when this many cases have ended and not one could be judged."""


class CampaignTask:
    """The runtime's `Task` for one run: it stores rows until the campaign's limits are met."""

    def __init__(self, writer: Writer, setup: Setup, setup_index: int = 0) -> None:
        self.writer, self.campaign, self._domain = writer, setup.campaign, setup.domain
        self._setup_index, self._files = setup_index, setup.files
        # It goes with the job, since a study's generators share their subject's setup.
        self._code = setup.code if generators.is_plugin(self.campaign.generator) else None
        self._first_trouble: str | None = None

    @property
    def ending(self) -> str | None:
        """Why the campaign is complete, if it is."""
        tally, most_failures = self.writer.tally, self.campaign.max_failures
        if most_failures and tally.verdicts[FAIL] >= most_failures:
            return "failure limit"
        return "all cases" if tally.cases >= (self.campaign.cases or limits.CASES) else None

    @property
    def is_done(self) -> bool:
        return self.ending is not None

    def remaining(self) -> Job:
        campaign, stop_id = self.campaign, self.campaign.cases or limits.CASES
        if campaign.from_file:
            first_id = self.writer.tally.cases
            listed = case_file.blocks(self._files[CASES], first_id)
            return Job(self._setup_index, None, first_id, stop_id, listed=listed)
        learns = generators.find(campaign, self._code).learns
        self.writer.flush()
        history = self.writer.run.history(learns) if self.writer.tally.cases else History()
        return Job(
            self._setup_index,
            partial(_open_source, campaign, self._domain, history, self._code),
            history.cases,
            stop_id,
            campaign.lag if learns else None,
        )

    def accept(self, rows: list[Row]) -> None:
        rows, tally = self.wanted(rows), self.writer.tally
        if rows and not tally.judged:
            # The first rows go alone, so that where a hopeless run ends is not up to timing.
            opening = max(1, HOPELESS_AFTER - tally.cases)
            self.writer.append(rows[:opening])
            case, outcome = rows[0]
            trouble = f"case {case.case_id}: {outcome.traceback or outcome.reason}".rstrip()
            self._first_trouble = self._first_trouble or trouble
            self.require_hope()
            rows = rows[opening:]
        self.writer.append(rows)

    def require_hope(self) -> None:
        """Raise RunHopeless if the first cases have ended, and none could be judged."""
        tally, enough = self.writer.tally, min(HOPELESS_AFTER, self.campaign.cases or limits.CASES)
        if tally.cases >= enough and not tally.judged:
            raise RunHopeless(
                f"All of the first {tally.cases:,} cases ended in an error or a time-out. "
                "Correct the subject or the agent, and launch again.\n\n"
                + (self._first_trouble or "Their 'reason' column says why.")
            )

    def wanted(self, rows: list[Row]) -> list[Row]:
        """`rows` up to the failure that completes the campaign."""
        if self.campaign.max_failures:
            missing = self.campaign.max_failures - self.writer.tally.verdicts[FAIL]
            failures = [i for i, (_, outcome) in enumerate(rows) if outcome.verdict == FAIL]
            if len(failures) >= missing:
                return rows[: failures[missing - 1] + 1]
        return rows

    def record(self, update: Update) -> None:
        """Keep in the manifest what the workers found."""
        manifest = self.writer.run.manifest
        mixed = [f"Results may differ between machines: {cause}." for cause in update.mixed]
        notices = list(dict.fromkeys([*manifest.notices, *self._own_notices(update), *mixed]))
        if update.findings and not manifest.canary:
            found = update.findings[self._setup_index]
            self.writer.note(
                agent=found.agent,
                lanes=found.lanes,
                canary=Canary(
                    hash=found.fingerprint.canary, probe_seed=found.fingerprint.probe_seed
                ),
                outside_files=found.outside_files,
            )
        self.writer.note(
            notices=notices, mixed=list(dict.fromkeys([*manifest.mixed, *update.mixed]))
        )

    def _own_notices(self, update: Update) -> list[str]:
        """Without what the workers found only in a study's other subjects."""
        if not update.findings:
            return update.notices
        others = {notice for found in update.findings for notice in found.notices}
        others -= set(update.findings[self._setup_index].notices)
        return [notice for notice in update.notices if notice not in others]


def _open_source(
    campaign: Campaign, domain: Domain, history: History, code: Code | None, setup: Setup
) -> Source:
    return sources.generated(campaign, domain, setup.validity, history, code)
