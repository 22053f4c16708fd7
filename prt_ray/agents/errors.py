"""The refusals that several loaders share."""

from collections.abc import Iterator
from contextlib import contextmanager

from prt_ray.errors import BadInput, describe


class NeedsTrust(BadInput):
    """The agent cannot be loaded without running code, which `what` names."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"The agent needs code of its own: {what}. No code from a checkpoint is run unless "
            "you allow it. If you trust its source, add `--set trust_agent=true`, or "
            "`--trust-agent` for the second agent of a triage."
        )

    def __reduce__(self) -> tuple[type[BadInput], tuple[str, ...]]:
        # Workers send their errors back pickled, and the message is already whole.
        return BadInput, self.args


@contextmanager
def reading(what: str, fix: str = "Copy or save it again.") -> Iterator[None]:
    """Turns any error into BadInput: a parser that is fed damaged bytes can raise anything."""
    try:
        yield
    except BadInput:
        raise
    except Exception as error:
        raise BadInput(f"{what} cannot be read ({describe(error)}). {fix}") from error
