"""The command line. Commands import what they need when they run, so that it starts fast."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Callable
from functools import wraps
from typing import Any

import typer

from prt_ray import commands
from prt_ray.addresses import public_word
from prt_ray.cli import campaigns, cases, doctor, replay, report, settings, study, triage
from prt_ray.cli.examples import examples
from prt_ray.cli.repeats import NotingRepeats
from prt_ray.cli.verbose import Verbose, with_verbose
from prt_ray.display.wrapping import fitted
from prt_ray.errors import BadInput, CheckFailed, RunAborted
from prt_ray.text import printable

ABOUT_SECRETS = (
    "Note: The address's keys are left out of all messages and proposed commands, but other users "
    "can see them in the list of processes. Put them in AWS_ACCESS_KEY_ID and "
    "AWS_SECRET_ACCESS_KEY instead."
)

app = typer.Typer(
    help="Find out where a trained reinforcement-learning agent fails, how often and why.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _repeatable(function: Callable[..., None]) -> Callable[..., None]:
    """For a command that has no `resume`: after an abort, running it again is the way to go on."""

    @wraps(function)
    def advising(**arguments: Any) -> None:
        try:
            function(**arguments)
        except RunAborted as error:
            if not error.can_resume:
                raise
            raise RunAborted(f"{error}\nThen go on with: {commands.repeat(sys.argv[1:])}") from None

    return advising


for function in (
    campaigns.launch,
    campaigns.status,
    campaigns.stop,
    campaigns.resume,
    replay.replay,
    _repeatable(triage.triage),
    report.report,
    report.diff,
    _repeatable(study.study),
    cases.generate,
    cases.init,
    settings.settings,
    doctor.doctor,
):
    summary = str(function.__doc__).partition(". ")[0]
    epilog = examples(function.__name__)
    app.command(cls=NotingRepeats, short_help=summary, epilog=epilog)(with_verbose(function))


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"prt-ray {version('prt-ray')}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
    verbose: Verbose = False,
) -> None:
    pass


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # The cores are the workers'; a thread pool here would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # By default, collecting takes a fifth of the imports' time, and most of the exit's.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # No command can show or store a secret that it was never told.
    if (words := [public_word(word) for word in sys.argv]) != sys.argv:
        sys.argv = words
        print(fitted(ABOUT_SECRETS, sys.stderr), file=sys.stderr)
    try:
        app(prog_name="prt-ray")
    except CheckFailed as failure:
        print(fitted(printable(str(failure)), sys.stderr), file=sys.stderr)
        sys.exit(1)
    except (BadInput, RunAborted) as error:
        print(fitted(printable(f"Error: {error}"), sys.stderr), file=sys.stderr)
        sys.exit(2 if isinstance(error, BadInput) else 3)
