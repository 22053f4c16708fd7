"""Check that requirements.txt installs from wheels on each supported Python and platform.

Usage: .venv/bin/python scripts/check_pins.py [TARGET...]      such as 3.14-aarch64; all by default

It asks the package index, and installs nothing. pip reads only each wheel's metadata, so torch and
its CUDA libraries are not downloaded. Run it after changing a pin.
"""

import json
import os
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PYTHONS = ("3.11", "3.12", "3.13", "3.14")
MACHINES = ("x86_64", "aarch64")
GLIBC_MINOR = 28
TARGETS = [f"{python}-{machine}" for python in PYTHONS for machine in MACHINES]
PIP = "pip>=25.3"
"""Older ones download every wheel, even in a dry run."""

Metadata = dict[str, Any]


class Target:
    """A Python on a kind of Linux machine. pip's own flags choose wheels, but not markers."""

    def __init__(self, name: str) -> None:
        self.python, self.machine = name.split("-")

    def needs(self, requirement: Requirement, extras: set[str]) -> bool:
        markers = {
            "python_version": self.python,
            "python_full_version": f"{self.python}.0",
            "platform_machine": self.machine,
            "platform_system": "Linux",
            "sys_platform": "linux",
        }
        return not requirement.marker or any(
            requirement.marker.evaluate(markers | {"extra": extra}) for extra in {"", *extras}
        )

    def pip_flags(self) -> list[str]:
        systems = ["manylinux1", "manylinux2010", "manylinux2014"]
        systems += [f"manylinux_2_{minor}" for minor in range(5, GLIBC_MINOR + 1)]
        platforms = [f"--platform={system}_{self.machine}" for system in reversed(systems)]
        return [f"--python-version={self.python}", "--only-binary=:all:", *platforms]


class Index:
    """Finds the wheel that pip would install, and remembers those that suit every platform."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._portable: dict[str, Metadata] = {}
        install = [sys.executable, "-m", "pip", "install", "--quiet", f"--target={folder}", PIP]
        subprocess.run(install, check=True)

    def wheels(self, requirements: list[Requirement], target: Target) -> dict[str, Metadata]:
        """By name. Raises LookupError if a requirement has no wheel."""
        found, unknown = {}, []
        for requirement in requirements:
            name = canonicalize_name(requirement.name)
            known = self._portable.get(name)
            if known and target.python in SpecifierSet(known.get("requires_python", "")):
                found[name] = known
            else:
                unknown.append(f"{name}{requirement.specifier}")
        for entry in self._dry_run(unknown, target) if unknown else []:
            found[name := canonicalize_name(entry["metadata"]["name"])] = entry["metadata"]
            if entry["download_info"]["url"].endswith("-none-any.whl"):
                self._portable[name] = entry["metadata"]
        return found

    def _dry_run(self, requirements: list[str], target: Target) -> list[dict[str, Any]]:
        flags = ["--dry-run", "--quiet", "--report=-", "--no-deps", "--use-feature=fast-deps"]
        flags += ["--ignore-installed", f"--target={self._folder}/unused", *target.pip_flags()]
        done = subprocess.run(
            [sys.executable, "-m", "pip", "install", *flags, *requirements],
            env=os.environ | {"PYTHONPATH": self._folder},
            capture_output=True,
            text=True,
        )
        if done.returncode:
            raise LookupError(done.stderr.strip().splitlines()[-1])
        return json.loads(done.stdout)["install"]


def faults(target: Target, index: Index) -> Iterator[str]:
    """What keeps the pins from installing, or from meeting what prt-ray and each other require."""
    lines = (ROOT / "requirements.txt").read_text().splitlines()
    pins = [Requirement(line) for line in lines if line and not line.startswith("#")]
    wheels = index.wheels([pin for pin in pins if target.needs(pin, set())], target)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pending = [("prt-ray", set(), text) for text in project["dependencies"]]
    seen, for_gpus = set(), []
    while pending:
        parent, extras, text = pending.pop()
        requirement = Requirement(text)
        if text in seen or not target.needs(requirement, extras):
            continue
        seen.add(text)
        name = canonicalize_name(requirement.name)
        if wheel := wheels.get(name):
            if not requirement.specifier.contains(wheel["version"], prereleases=True):
                yield f"{parent} requires {requirement}, not {wheel['version']}"
            pending += [(name, requirement.extras, each) for each in wheel.get("requires_dist", [])]
        elif parent == "torch":
            for_gpus.append(requirement)  # these depend on torch's build, and so have no pin
        else:
            yield f"{parent} requires {requirement}, which has no pin"
    index.wheels(for_gpus, target)


def main(names: list[str]) -> int:
    if unknown := sorted(set(names) - set(TARGETS)):
        print(f"Unknown target {unknown[0]}. Choose from: {', '.join(TARGETS)}.", file=sys.stderr)
        return 2
    failed = False
    with tempfile.TemporaryDirectory() as folder:
        index = Index(folder)
        for name in names or TARGETS:
            try:
                found = list(faults(Target(name), index))
            except LookupError as error:
                found = [str(error)]
            print(f"{name}: {'; '.join(found) or 'ok'}", flush=True)
            failed |= bool(found)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
