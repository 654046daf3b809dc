"""Print every benchmark as a row of Markdown. Run: python -m bench.run [case ...]"""

import os
import subprocess
import sys
import warnings
from importlib import import_module

CASES = dict.fromkeys(
    ("logistic", "mlp", "default", "wide", "stack", "simulation", "dual", "derivative", "exact"), "speed"
)
CASES |= {"startup": "startup"} | dict.fromkeys(("growth", "stream", "subgroups", "agreement"), "scale")
CASES |= {"accelerator": "accelerator", "question": "question", "sensitivity": "sensitivity"}
ON_REQUEST = dict.fromkeys(("billion", "gzipped"), "scale")


def main(names: list[str]) -> None:
    os.environ["JAXPN_CACHE"] = "off"
    if len(names) == 1:
        warnings.simplefilter("ignore")
        for line in getattr(import_module(f"bench.{(CASES | ON_REQUEST)[names[0]]}"), names[0])():
            print(f"| {line.name} | {line.ratio:.3g} | {line.target} | {line.detail} |", flush=True)
        return
    print("| case | ratio | target | detail |\n|---|---|---|---|", flush=True)
    for name in names or CASES:  # each in a new process, so that its first call compiles everything
        subprocess.run([sys.executable, "-m", "bench.run", name], check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
