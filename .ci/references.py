"""Run the comparison with other programs' values: python .ci/references.py FOLDER

One stored value is in dispute, and the comparison reports it as a failure; docs/validation.md has
the evidence. That line alone is expected here, and only while our numbers equal what gnm 1.1.2
and a dense inverse give at the same optimum. Any other failure fails the run.
"""

import subprocess
import sys
from pathlib import Path

DISPUTED = (
    "fhfa_logit_r1_entity_gnm",
    "bse [0.029187 0.002787 0.015867], expected [0.028792 0.002733 0.015755]",
)


def is_sound(folder: Path, *words: str) -> bool:
    command = [sys.executable, str(folder / "check_references.py"), *words]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    print(done.stdout, done.stderr, sep="", end="")
    lines = done.stdout.splitlines()
    failures = [(line.split()[1], line.split(" s) ", 1)[1]) for line in lines if line[:4] == "FAIL"]
    if failures == [DISPUTED] and lines[-1].endswith("outside references match"):
        print(f"The one failure is the known dispute over {DISPUTED[0]}.")
        return True
    return done.returncode == 0


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    sys.exit(not all([is_sound(folder), is_sound(folder, "margeff")]))
