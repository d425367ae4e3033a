"""Solving a lone slice or a volume here, with each iteration on the progress bar and in TensorBoard."""

from pathlib import Path

from torchmar.io.stacks import Stack
from torchmar.pipeline.recipe import Recipe
from torchmar.pipeline.uncertainty import in_hu
from torchmar.report.planes import Cut
from torchmar.report.tensorboard import TensorBoardLog
from torchmar.runs import results, work
from torchmar.runs.work import Outcome, Subject
from torchmar.solvers import Callback, Iteration


def watched(subject: Subject, recipe: Recipe, stack: Stack, folder: Path, progress: Callback) -> Outcome:
    tables, truth, known = results.configuration(stack, recipe), work.truth_of(subject), work.context_of(subject)
    cut, threshold = None, results.metal_level(stack, recipe)
    if (grid := work.volume_grid(stack)) is not None:
        cut = Cut.of(grid).through(known.metal if truth is None else truth.metal)
    log = TensorBoardLog(folder, tables, truth, limits=stack.window, cut=cut, threshold=threshold)

    def report(iteration: Iteration) -> None:
        log(iteration)
        progress(iteration)

    outcome = work.solve(subject, recipe, report)
    log.slices({0: outcome.facts})
    uncertainty_hu = None if outcome.uncertainty is None else in_hu(outcome.uncertainty, stack.levels)
    log.pictures({"image": outcome.image, **outcome.by_products}, uncertainty_hu)
    return outcome
