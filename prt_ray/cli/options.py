"""The arguments that several commands share."""

from typing import Annotated, Any

from typer import Argument, Option

from prt_ray.generators import METHODS


def _option(*names: str, metavar: str, help: str) -> Any:
    return Option(*names, metavar=metavar, help=help, show_default=False)


Source = Annotated[
    str | None,
    Argument(
        metavar="[CAMPAIGN]",
        show_default=False,
        help="A TOML file, an earlier run, file.py:Name, or a built-in subject such as humanoid "
        "(the default), humanoid-wide, cartpole, lunar-lander or mountain-car.",
    ),
]
RunFolder = Annotated[str, Argument(metavar="RUN", help="A run's folder or s3:// address.")]

Env = Annotated[str | None, _option("--env", metavar="ID", help="A Gymnasium environment.")]
Agent = Annotated[
    str | None,
    _option(
        "--agent",
        metavar="PATH",
        help="An SB3 zip, an RL Zoo folder, an ONNX, TorchScript or state_dict file, or "
        "file.py:function.",
    ),
]
Normaliser = Annotated[
    str | None,
    _option("--vecnormalize", metavar="PATH", help="The agent's VecNormalize file, or 'none'."),
]
Generator = Annotated[
    str | None,
    _option(
        "--generator",
        metavar="NAME",
        help=f"{', '.join(METHODS)}, or your own as file.py:Name. The default is prt.",
    ),
]
Cases = Annotated[int | None, _option("--cases", metavar="N", help="How many cases in all.")]
Seed = Annotated[int | None, _option("--seed", metavar="S", help="The generator's seed.")]
FromFile = Annotated[
    str | None,
    _option("--from-file", metavar="FILE", help="Play the cases of a Parquet or CSV file."),
]
MaxFailures = Annotated[
    int | None, _option("--max-failures", metavar="K", help="Stop at the K-th failure.")
]
TimeLimit = Annotated[
    str | None, _option("--time-limit", metavar="10m", help="Stop after playing this long.")
]
Assignments = Annotated[
    list[str] | None,
    _option("--set", metavar="KEY=VALUE", help="Any setting that 'prt-ray settings' lists."),
]
Workers = Annotated[
    int | None, _option("--workers", metavar="W", help="Rollout workers; one a core by default.")
]
Address = Annotated[
    str | None,
    _option("--address", metavar="RAY_ADDRESS", help="Join this Ray cluster: auto or HOST:PORT."),
]
Out = Annotated[
    str | None,
    _option("--out", metavar="RUN", help="A new folder or s3:// address; under runs/ by default."),
]
Check = Annotated[bool, Option("--check", help="Exit with 1 if the agent fails.")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]


def overrides(assignments: list[str] | None, **flags: Any) -> dict[str, Any]:
    """The settings given on the command line."""
    from prt_ray.campaign.reading import parse_assignments
    from prt_ray.display.terminal import warn

    given = {key: value for key, value in flags.items() if value is not None}
    assigned = parse_assignments(assignments or [])
    for key in assigned.keys() & given.keys():
        warn(f"Note: '{key}' is given by a flag and by --set. The flag's is used: {given[key]}")
    return assigned | given
