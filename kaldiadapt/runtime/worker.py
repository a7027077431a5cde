"""One job of a step on a cluster: python -m kaldiadapt.runtime.worker STEP_FOLDER JOB"""

import sys
from pathlib import Path

from threadpoolctl import threadpool_limits

from kaldiadapt.errors import KaldiAdaptError
from kaldiadapt.io.typed import named, read_typed
from kaldiadapt.runtime.mapped import read_mapped
from kaldiadapt.runtime.steps import ORDER_FILE, Order, Step


def run_job(folder: Path, job: int) -> None:
    order: Order = read_typed(folder / ORDER_FILE)
    inputs, work = named(order.inputs_class)(order.request, read_mapped(folder.parent)), named(order.work)
    step: Step[object] = Step(folder, len(order.units))
    with threadpool_limits(1):
        for index in order.missing[job - 1 :: order.nj]:
            step.save(index, work(inputs, order.units[index], *order.arguments, **order.keywords))
            print(f"{folder.name}: part {index + 1} of {step.count} is done", file=sys.stderr, flush=True)


if __name__ == "__main__":
    try:
        run_job(Path(sys.argv[1]), int(sys.argv[2]))
    except (KaldiAdaptError, OSError) as error:
        sys.exit(f"kaldiadapt: error: {error}")
