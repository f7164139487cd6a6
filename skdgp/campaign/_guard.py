"""Ending a program with all that it started.

As a script, it reads a program's process id, and ends the program when its input closes. That
happens however the campaign's process ends. If that was too soon to tell the id, it finds the
program by the run's folder, which is its argument. It imports little, to start quickly.
"""

import os
import sys
import time
from contextlib import suppress
from signal import SIG_IGN, Signals, signal

GRACE = 2.0  # seconds after SIGTERM, in which a launcher such as mpirun can end its remote ranks


def _family(leader: int, known: set[int]) -> set[int]:
    """The live processes of its session, the ``known`` ones, and their descendants.

    Without Linux's /proc it is the process group, as the negative id that ``kill`` takes.
    """
    if not os.path.exists("/proc/self/stat"):
        with suppress(OSError):
            os.kill(-leader, 0)
            return {-leader}
        return set()
    parents, found = {}, set()
    for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
        with suppress(OSError, ValueError), open(f"/proc/{pid}/stat", "rb") as file:
            state, parent, _, session = file.read().rpartition(b")")[2].split()[:4]
            if state != b"Z":
                parents[pid] = int(parent)
                if int(session) == leader or pid in known:
                    found.add(pid)
    while children := {pid for pid, parent in parents.items() if parent in found} - found:
        found |= children
    return found


def _started_in(folder: str) -> list[int]:
    """The leaders of sessions that work in this folder, as far as Linux's /proc tells."""
    found = []
    for name in filter(str.isdigit, os.listdir("/proc") if os.path.isdir("/proc") else ()):
        with suppress(OSError):
            if os.path.samefile(f"/proc/{name}/cwd", folder) and os.getsid(int(name)) == int(name):
                found.append(int(name))
    return found


def end(leader: int) -> None:
    """A program that leads a session of its own."""
    if sys.platform == "win32":
        import subprocess

        subprocess.run(["taskkill", "/F", "/T", "/PID", str(leader)], capture_output=True)
        return
    family = _family(leader, set())
    for number in (Signals.SIGTERM, Signals.SIGKILL):
        deadline, told = time.monotonic() + GRACE, set[int]()
        while family and time.monotonic() < deadline:
            for pid in family - told:
                with suppress(OSError):
                    os.kill(pid, number)
            told |= family
            time.sleep(0.01)
            family = _family(leader, family)


if __name__ == "__main__":
    signal(Signals.SIGINT, SIG_IGN)
    given = sys.stdin.read()
    for leader in [int(given)] if given else _started_in(sys.argv[1]):
        end(leader)
