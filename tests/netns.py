"""Real clusters on one computer: each machine is a set of Linux namespaces.

The machines are wired to one switch and to nothing else. No namespace has a name, so two clusters
cannot collide, and each lasts only while a pipe from this process is open, so none can be left.
"""

import os
import secrets
import shlex
import shutil
import subprocess
import sys
from contextlib import suppress
from itertools import chain
from pathlib import Path

import psutil
from support import PRT_RAY, wait_for

RAY = str(Path(sys.executable).with_name("ray"))
UNSHARE = ["unshare", "--net", "--mount", "--uts", "--pid", "--fork", "--mount-proc"]
PATIENCE_S = 400
DISK = "/dev/shm"
"""Each machine mounts its own here, for its home and its temporary files."""

BOOT = """
set -e
hostname "$NAME"
mount -t tmpfs disk "$HOME"
echo '{}' >~/ray_bootstrap_config.yaml
printf '127.0.0.1 localhost\\n%s %s\\n' "$IP" "$NAME" >~/hosts
mount --bind ~/hosts /etc/hosts
[ ! -e /etc/resolv.conf ] || mount --bind /dev/null /etc/resolv.conf
for folder; do mount -t tmpfs hidden "$folder"; done
ip link set lo up
echo up
read -r || true
"""

SETTINGS = {
    "HOME": DISK,
    "TMPDIR": DISK,
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    # All the machines share this computer's cores, so they do less and wait longer.
    "RAY_enable_metrics_collection": "0",
    "RAY_enable_worker_prestart": "0",
    "RAY_prestart_worker_first_driver": "0",
    "RAY_agent_register_timeout_ms": "300000",
    "RAY_worker_register_timeout_seconds": "300",
}
# Ray takes a minute to give a silent node up, and the node another to learn of it.
QUICK_HEALTH_CHECKS = {
    "RAY_health_check_period_ms": "500",
    "RAY_health_check_timeout_ms": "3000",
    "RAY_health_check_failure_threshold": "3",
    "RAY_raylet_liveness_self_check_interval_ms": "1000",
}


def why_impossible():
    if os.geteuid() != 0:
        return "network namespaces need root"
    if missing := [tool for tool in ("ip", "unshare", "nsenter") if not shutil.which(tool)]:
        return f"{missing[0]} is not installed (iproute2, util-linux)"
    probe = "ip link add one type bridge && ip link add two type veth peer name three"
    tried = subprocess.run([*UNSHARE, "sh", "-c", probe], capture_output=True, text=True)
    return f"cannot make a network: {tried.stderr.strip()}" if tried.returncode else None


class Machine:
    def __init__(self, name, ip, environment, hidden=()):
        self.name, self.ip = name, ip
        self._environment = environment | {"NAME": name, "IP": ip}
        self._processes = []
        self._holder = subprocess.Popen(
            [*UNSHARE, "bash", "-c", BOOT, "boot", *hidden],
            env=self._environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.pid = self._holder.pid
        assert self._holder.stdout.readline() == "up\n"

    def start(self, *command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **variables):
        """Start a command here. A variable that is None is unset."""
        pids = f"--pid=/proc/{self.pid}/ns/pid_for_children"
        enter = ["nsenter", f"--target={self.pid}", "--net", "--mount", "--uts", pids]
        process = subprocess.Popen(
            [*enter, *map(str, command)],
            env={k: v for k, v in (self._environment | variables).items() if v is not None},
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            text=True,
        )
        self._processes.append(process)
        return process

    def run(self, *command, code=0, **variables):
        """Run a command here to its end, require the exit code, and return all that it said."""
        process = self.start(*command, **variables)
        said = "".join(process.communicate(timeout=PATIENCE_S))
        assert process.returncode == code, said
        return said

    def prt_ray(self, *words, code=0, **variables):
        said = self.run(*PRT_RAY, *words, code=code, **variables)
        assert "Traceback" not in said
        return said

    def configure_network(self, *commands):
        enter = ["nsenter", f"--target={self.pid}", "--net"]
        subprocess.run(
            [*enter, "ip", "-batch", "-"], input="\n".join(commands).encode(), check=True
        )

    def kill_program(self, name):
        """Send SIGKILL to the program or script of that name, but not to the copies it forked."""
        # Daemons descend from the machine's first process.
        running = [each for each in (self._holder, *self._processes) if each.poll() is None]
        family = [psutil.Process(process.pid).children(recursive=True) for process in running]
        victims = []
        for process in chain(*family):
            with suppress(psutil.NoSuchProcess):
                if name in (Path(word).name for word in process.cmdline()[:2]):
                    victims.append(process)
        assert victims, f"{name} does not run on {self.name}"
        for process in [victim for victim in victims if victim.parent() not in victims]:
            process.kill()

    def kill(self):
        """When a machine's first process ends, the kernel sends SIGKILL to all its others."""
        for process in (self._holder, *self._processes):
            if process.returncode is None:
                process.communicate()


class Network:
    def __init__(self, variables):
        inherited = {key: value for key, value in os.environ.items() if not key.startswith("RAY_")}
        self._environment = inherited | SETTINGS | variables
        self._switch = Machine("switch", "127.0.0.1", self._environment)
        self._switch.configure_network("link add name switch up type bridge")
        self._machines = []

    def close(self):
        for machine in (*self._machines, self._switch):
            machine.kill()

    def add_machine(self, name, hidden=(), **variables):
        ip = f"10.0.0.{len(self._machines) + 1}"
        machine = Machine(name, ip, self._environment | variables, hidden)
        self._machines.append(machine)
        self._switch.configure_network(
            f"link add name {name} type veth peer name eth0 netns {machine.pid}",
            f"link set dev {name} master switch up",
        )
        machine.configure_network(f"address add {ip}/24 dev eth0", "link set eth0 up")
        return machine

    def cut_off(self, machine):
        """Its packets vanish, and neither end is told."""
        self._switch.configure_network(f"link set dev {machine.name} nomaster")

    def reconnect(self, machine):
        self._switch.configure_network(f"link set dev {machine.name} master switch")


class Cluster(Network):
    """A Ray head without cores. Only the head can see the folders `private`."""

    def __init__(self, logs, private, variables):
        super().__init__(variables | {"RAY_AUTH_TOKEN": secrets.token_hex(32)})
        self._logs, self._private = logs, private
        self.has_nodes = False
        self.head = self.add_machine("head")
        self.address = f"{self.head.ip}:6379"

    def start_head(self):
        self._start_ray(self.head, "--head", "--num-cpus=0", "--include-dashboard=false")

    def add_node(self, name, hidden=(), **variables):
        """A machine that offers one core to the cluster."""
        machine = self.add_machine(name, [*self._private, *hidden], **variables)
        self._start_ray(machine, f"--address={self.address}", "--num-cpus=1")
        self.has_nodes = True
        return machine

    def _start_ray(self, machine, *flags):
        frugal = ["--object-store-memory=80000000", "--include-log-monitor=false"]
        start = [RAY, "start", "--block", f"--node-ip-address={machine.ip}", *frugal, *flags]
        # The loop of docs/cluster.md: a node that the head has given up must start afresh.
        loop = f"until {shlex.join(start)}; do sleep 1; done"
        with (path := self._logs / machine.name).open("w") as log:
            machine.start("sh", "-c", loop, stdout=log, stderr=log)
        # One at a time: Ray allows a start 30 s, which several on a busy computer exceed.
        wait_for(lambda: "Ray runtime started" in path.read_text(), PATIENCE_S)
