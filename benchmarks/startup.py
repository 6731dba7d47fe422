"""Time ``trial assign`` and ``trial record`` as whole commands, between refits.

``--beside`` names another installation's ``haltrial``, which is timed in turn with this one.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.tables import header, row

PROTOCOL = Path(__file__).parents[1] / "examples/walking.toml"
# Run by each installation, so that each has a file of its own format. The last refit is at the end.
FILL = """
import sys, numpy as np
from design import Trial
rng = np.random.default_rng(0)
with Trial.create("trial.db", sys.argv[1], seed=0) as trial:
    for _ in range(int(sys.argv[2]) + 1):
        stress = rng.uniform(0, 10)
        treatment = trial.assign({"stress": stress, "place": "home"}).treatment
        trial.record(rng.uniform(5, 15) + treatment * (6 - stress), {"fatigue": 1})
"""
COMMANDS = {"assign": "--set stress=3 --set place=work", "record": "--outcome 9 --set fatigue=2"}
REPEATS = 11


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, metavar="HALTRIAL")
    parser.add_argument("--steps", type=int, default=1000, help="a multiple of 25")
    options = parser.parse_args()
    programs = [Path(sys.executable).with_name("haltrial"), *filter(None, [options.beside])]
    times: dict[tuple[Path, str], list[float]] = {}
    with tempfile.TemporaryDirectory() as root:
        folders = {program: tempfile.mkdtemp(dir=root) for program in programs}
        for program, folder in folders.items():
            fill = [program.with_name("python"), "-c", FILL, PROTOCOL, str(options.steps)]
            subprocess.run(fill, cwd=folder, check=True)
        for _ in range(REPEATS):
            for program, folder in folders.items():
                for name, flags in COMMANDS.items():
                    words, start = [name, "trial.db", *flags.split()], time.perf_counter()
                    subprocess.check_output([program, "trial", *words], cwd=folder)
                    times.setdefault((program, name), []).append(time.perf_counter() - start)
    header("command", "median, s", *["beside, s", "ratio"] * (len(programs) - 1))
    for name in COMMANDS:
        ours, *others = (statistics.median(times[program, name]) for program in programs)
        row(name, f"{ours:.2f}", *(f"{x:.2f}" for other in others for x in (other, ours / other)))


if __name__ == "__main__":
    main()
