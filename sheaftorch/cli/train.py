"""`sheaftorch train`: every split and seed of a config, and the report."""

import itertools
import json
import statistics
import sys
import time
from dataclasses import asdict, replace
from importlib.metadata import version
from typing import Any

from tqdm import tqdm

from .checkpoints import Checkpoints
from .config import Config, check_range
from .datasets import load_dataset
from .files import check_writable, write_text
from .models import sheaf_arguments
from .ranks import join_ranks
from .run import Run
from .tasks import Task, make_task


def train(
    config: Config,
    *,
    root: str | None,
    output: str | None,
    checkpoint: str | None,
    checkpoint_every: int,
    timeout: float,
) -> None:
    """Train, print each run's score and their mean, and write the results."""
    check_range("--checkpoint_every", checkpoint_every, least=1)
    check_range("--timeout", timeout, least=1)
    with join_ranks(config.device, timeout) as ranks:
        ranks.from_first(lambda: check_writable(output, "--output"))
        # Rank 0 goes first, so that a data set is downloaded once.
        datasets = []
        ranks.from_first(lambda: datasets.append(load_dataset(config.data, root)))
        dataset = datasets[0] if datasets else load_dataset(config.data, root)
        config = replace(
            config,
            data=replace(config.data, metric=dataset.metric),
            splits=dataset.choose_splits(config.splits),
        )
        task = make_task(dataset, config, ranks)
        runs = _train_all(task, Checkpoints(checkpoint, task), checkpoint_every)
        if ranks.rank == 0:
            results = _results(task, runs)
            if output is not None:
                write_text(output, json.dumps(results, indent=2) + "\n")
            print(_summary(results))


def _train_all(task: Task, checkpoints: Checkpoints, save_every: int) -> list[dict[str, Any]]:
    config, speaks = task.config, task.ranks.rank == 0
    jobs = list(itertools.product(config.splits or [], config.seeds))
    finished, state = checkpoints.load()
    if speaks and (finished or state):
        epoch = state["epoch"] if state else 0
        print(
            f"resuming after {len(finished)} of {len(jobs)} runs and {epoch} epochs",
            file=sys.stderr,
        )
    for split, seed in jobs[len(finished) :]:
        run, label = Run(task, split, seed), f"split {split}, seed {seed}"
        if state is not None:
            run.load_state_dict(state)
            state = None
        start = time.perf_counter()
        with tqdm(
            desc=label,
            total=config.optim.epochs,
            initial=run.epoch,
            unit="epoch",
            leave=False,
            disable=None if speaks else True,  # None hides the bar from pipes and log files.
        ) as bar:
            for epoch in run.epochs():
                if run.best.weights:
                    bar.set_postfix_str(f"validation {100 * run.best.score:.2f}", refresh=False)
                bar.update()
                if epoch % save_every == 0:
                    checkpoints.save(finished, run)
        _, test_score = task.evaluate(run.model, task.dataset.splits[split].test)
        finished.append(
            {
                "split": split,
                "seed": seed,
                "test_score": test_score,
                "val_score": run.best.score,
                "val_loss": run.best.loss,
                "best_epoch": run.best.epoch,
                "epochs": run.epoch,
                "diverged": run.diverged,
                "seconds": round(time.perf_counter() - start, 3),
            }
        )
        checkpoints.save_weights(run)
        checkpoints.save(finished)
        if speaks:
            scores = f"validation {100 * run.best.score:.2f}, test {100 * test_score:.2f}"
            note = ", then diverged" if run.diverged else ""
            print(f"{label}: {scores} (epoch {run.best.epoch} of {run.epoch}{note})", flush=True)
    return finished


def _results(task: Task, runs: list[dict[str, Any]]) -> dict[str, Any]:
    config, dataset = task.config, task.dataset
    results: dict[str, Any] = {"metric": dataset.metric}
    for part in ("test", "val"):
        scores = [
            statistics.fmean(run[f"{part}_score"] for run in runs if run["split"] == split)
            for split in config.splits or []
        ]
        results[f"{part}_scores"] = scores
        results[f"{part}_mean"] = statistics.fmean(scores)
        results[f"{part}_std"] = statistics.pstdev(scores)
    results |= {"runs": runs, "config": asdict(config)}
    if config.model.kind == "sheaf":
        results["network"] = sheaf_arguments(
            config.model, dataset.num_features, dataset.num_classes
        )
    results["versions"] = {
        name: version(name) for name in ("sheaftorch", "torch", "torch-geometric")
    }
    return results


def _summary(results: dict[str, Any]) -> str:
    """The spread is over the splits, or, where there is one split, over its seeds."""
    scores = {part: results[f"{part}_scores"] for part in ("test", "val")}
    unit, runs = "split", results["runs"]
    if len(scores["test"]) == 1 < len(runs):
        unit, scores = "seed", {part: [run[f"{part}_score"] for run in runs] for part in scores}
    test, val = (
        f"{100 * statistics.fmean(values):.2f} ± {100 * statistics.pstdev(values):.2f}"
        for values in scores.values()
    )
    count = len(scores["test"])
    over = f"{count} {unit}{'s' * (count > 1)}"
    return f"test {results['metric']} {test} over {over} (validation {val})"
