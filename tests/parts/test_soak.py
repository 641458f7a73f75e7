import subprocess
import sys

from tests.support import ROOT


def test_a_few_seeds_of_the_soak_end_in_undisturbed_cubes():
    words = [sys.executable, "-m", "tests.parts.soak", "0", "30"]
    done = subprocess.run(words, cwd=ROOT, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout.splitlines()[-1:]) == (0, ["30 moments"]), done.stderr
    assert all(victim in done.stdout for victim in ("client", "worker", "merge"))
