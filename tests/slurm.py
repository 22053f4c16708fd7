"""A real Slurm on the machines of netns.py. Each has a /tmp of its own, and one core."""

import os
import re
import secrets
import shutil
import sys
import time
from pathlib import Path

import netns
from support import ROOT, wait_for

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch")
ENDED = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL"}

SETTINGS = {
    "ClusterName": "tests",
    "SlurmUser": "root",
    "MailProg": "/bin/true",
    "StateSaveLocation": "/run/state",
    "SlurmdSpoolDir": "/run/spool",
    # The weakest way to follow a job's processes: it loses every orphan.
    "ProctrackType": "proctrack/linuxproc",
    "SelectType": "select/cons_tres",
    "SlurmdParameters": "config_overrides",
    "SlurmdTimeout": 40,
}

# The folders in the arguments stay in sight, even where they lie under the computer's /tmp.
OWN_TMP = """
set -e
mkdir -p ~/tmp /run/munge /run/state /run/spool
for folder; do
  case $folder in /tmp/*) mkdir -p ~/"$folder" && mount --bind "$folder" ~/"$folder" ;; esac
done
mount --rbind ~/tmp /tmp
"""
COMMANDS_AND_FOLDERS = "cat /proc/[0-9]*/cmdline 2>/dev/null; echo; find /tmp -maxdepth 1"
OURS = re.compile(r"^ray::|/ray/|/bin/(prt-)?ray$|^prt_ray|ray-node|^/tmp/(prt-|ray)[^/]*$")


def why_impossible():
    if missing := [program for program in PROGRAMS if not shutil.which(program)]:
        return f"{missing[0]} is not installed (munge, slurmctld, slurmd, slurm-client)"
    return netns.why_impossible()


class Slurm(netns.Network):
    """A controller and its nodes, which all see the checkout and the folder `shared`."""

    def __init__(self, shared):
        self.shared = shared
        super().__init__(
            {
                "SLURM_CONF": str(shared / "slurm.conf"),
                "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
                "RAY_DEFAULT_OBJECT_STORE_MAX_MEMORY_BYTES": "100000000",
            }
        )

    def start(self, node_names):
        self.controller = self.add_machine("controller", ["/run"])
        self.nodes = {name: self.add_machine(name, ["/run"]) for name in node_names}
        lines = [f"{key}={value}" for key, value in SETTINGS.items()]
        lines += [f"SlurmctldHost=controller({self.controller.ip})"]
        lines += [f"NodeName={node.name} NodeAddr={node.ip} CPUs=1" for node in self.nodes.values()]
        lines += ["PartitionName=all Nodes=ALL Default=YES"]
        (self.shared / "slurm.conf").write_text("\n".join(lines) + "\n")
        (self.shared / "munge.key").write_text(secrets.token_hex(64))
        self._boot(self.controller, "slurmctld")
        for node in self.nodes.values():
            self._boot(node, "slurmd")
        wait_for(lambda: self.run("sinfo", "--noheader", "--format=%T").split() == ["idle"])

    def run(self, *command):
        return self.controller.run(*command)

    def submit(self, *words, flags=(), **variables):
        """Submit the recipe for two nodes, as its usage line says."""
        flags = ["--parsable", "--nodes=2", f"--output={self.shared}/job-%j.log", *flags]
        command = ["env", f"--chdir={ROOT}", "sbatch", *flags, "cluster/slurm.sbatch", *words]
        return Job(self, self.controller.run(*command, **variables).strip())

    def lose(self, name):
        self.nodes.pop(name).kill()

    def leftovers(self):
        """The processes of Ray and prt-ray on the nodes, and their folders in /tmp."""
        return [
            (name, word)
            for name, node in self.nodes.items()
            for word in re.split("[\0\n]", node.run("sh", "-c", COMMANDS_AND_FOLDERS))
            if OURS.search(word)
        ]

    def _boot(self, machine, daemon):
        shared = sorted({ROOT, self.shared, Path(sys.prefix), Path(sys.base_prefix)})
        machine.run("bash", "-c", OWN_TMP, "boot", *shared)
        files = [f"--{kind}-file=/run/munge/{kind}" for kind in ("log", "pid", "seed")]
        machine.run("munged", "--force", f"--key-file={self.shared}/munge.key", *files)
        with (self.shared / f"{machine.name}.log").open("w") as log:
            machine.start(daemon, "-D", stdout=log, stderr=log)


class Job:
    def __init__(self, slurm, number):
        self._slurm, self.number = slurm, number

    def __getitem__(self, key):
        """A field of `scontrol show job`."""
        shown = self._slurm.run("scontrol", "show", "job", self.number)
        return re.search(rf"\b{key}=(\S+)", shown)[1]

    @property
    def said(self):
        log = self._slurm.shared / f"job-{self.number}.log"
        return log.read_text() if log.exists() else ""

    def update(self, *settings):
        self._slurm.run("scontrol", "update", f"JobId={self.number}", *settings)

    def wait_for(self, condition):
        """Wait for `condition`, which must hold before the job ends."""

        def holds():
            time.sleep(1)  # a look costs CPU that the job needs
            has_ended = self["JobState"] in ENDED
            found = condition()
            assert found or not has_ended, self.said
            return found

        wait_for(holds, netns.PATIENCE_S)

    def wait_for_end(self):
        """The job's last state and exit code."""
        self.wait_for(lambda: self["JobState"] in ENDED)
        return self["JobState"], int(self["ExitCode"].partition(":")[0])

    def start_again(self):
        """Wait until it is requeued, and spare it the two minutes that Slurm would hold it."""
        self.wait_for(lambda: self["JobState"] == "PENDING")
        self.update("TimeLimit=60", "StartTime=now")

    def run_out_of_time(self):
        """Leave it two to three minutes, so that Slurm soon sends the recipe's warning."""
        hours, minutes, _ = map(int, self["RunTime"].split(":"))
        self.update(f"TimeLimit={60 * hours + minutes + 3}")
