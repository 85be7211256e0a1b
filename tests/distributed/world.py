"""Runs checks on real processes that talk over loopback.

`python -m tests.distributed.world FOLDER [PART OF A NAME]` imports everything once and forks each
world from there. Every rank appends the outcome of each check to a file in the folder.
"""

import json
import multiprocessing
import os
import sys
import time
import traceback
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from . import data_parallel, faults, layers, operators, refusals

SIZES = 2, 3
LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
PATIENCE = 300  # seconds that a rank waits for another, on however busy a machine
CHECKS = {
    f"{module.__name__.rpartition('.')[2]}.{name.removeprefix('check_')}": check
    for module in (operators, layers, refusals, data_parallel)
    for name, check in vars(module).items()
    if name.startswith("check_")
}


def _rank(folder, name, rank, size, checks):
    dist.init_process_group(
        "gloo",
        init_method=(folder / f"{name}.store").as_uri(),
        rank=rank,
        world_size=size,
        timeout=timedelta(seconds=PATIENCE),
    )
    scratch = folder / f"files{size}"
    scratch.mkdir(exist_ok=True)
    os.chdir(scratch)
    for label, check in checks.items():
        torch.manual_seed(0)
        start, outcome = time.monotonic(), {}
        try:
            outcome["value"] = check()
        except BaseException:  # pytest.raises fails with one that is no Exception
            outcome["error"] = traceback.format_exc()
        outcome["seconds"] = time.monotonic() - start
        with (folder / f"{name}.{rank}.jsonl").open("a") as log:
            print(json.dumps([label, outcome]), file=log)
        if "error" in outcome:
            os._exit(1)  # The ranks are out of step now, and this frees the others.


def launch(folder, name, size, checks):
    fork = multiprocessing.get_context("fork")
    ranks = [fork.Process(target=_rank, args=(folder, name, r, size, checks)) for r in range(size)]
    for rank in ranks:
        rank.start()
    deadline = time.monotonic() + 2 * PATIENCE
    for rank in ranks:
        rank.join(max(deadline - time.monotonic(), 0))
        rank.kill()
    (folder / f"{name}.store").unlink(missing_ok=True)
    # After a failure, a new world takes the checks that were not reached.
    reached = {label for rank in range(size) for label in outcomes(folder, name, rank)}
    remaining = {label: check for label, check in checks.items() if label not in reached}
    if 0 < len(remaining) < len(checks):
        launch(folder, name, size, remaining)


def outcomes(folder, name, rank):
    path = folder / f"{name}.{rank}.jsonl"
    return dict(map(json.loads, path.read_text().splitlines())) if path.exists() else {}


def main(folder, chosen=""):
    folder = Path(folder).resolve()
    os.environ["GLOO_SOCKET_IFNAME"] = LOOPBACK
    torch.set_num_threads(1)
    # What these compile and import on first use, every rank then inherits.
    operators.check_both_backends()
    operators.check_function_transforms()
    for size in SIZES:
        launch(folder, f"world{size}", size, {k: v for k, v in CHECKS.items() if chosen in k})
    for name, run in faults.RUNS.items():
        if chosen in f"faults.{name}":
            launch(folder, name, 3, {name: run})


if __name__ == "__main__":
    main(*sys.argv[1:])
