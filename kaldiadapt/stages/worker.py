"""One job of a step on a cluster: python -m kaldiadapt.stages.worker STEP_FOLDER JOB"""

import importlib
import sys
from pathlib import Path

from threadpoolctl import threadpool_limits

from kaldiadapt.errors import KaldiAdaptError
from kaldiadapt.io.records import read_record
from kaldiadapt.stages.context import Context, Request
from kaldiadapt.stages.jobs import STEP_FILE, STEP_KIND, Step


def run_job(folder: Path, job: int) -> None:
    plan = read_record(folder / STEP_FILE, STEP_KIND)
    module, name = plan["work"]
    work = getattr(importlib.import_module(f"kaldiadapt.stages.{module.removeprefix('kaldiadapt.stages.')}"), name)
    context, step = Context(Request.from_json(plan["request"], plan["allow_pipes"])), Step(folder, len(plan["units"]))
    with threadpool_limits(1):
        for index in plan["missing"][job - 1 :: plan["nj"]]:
            step.save(index, work(context, plan["units"][index], **plan["parameters"]))
            print(f"{folder.name}: part {index + 1} of {step.count} is done", file=sys.stderr, flush=True)


if __name__ == "__main__":
    try:
        run_job(Path(sys.argv[1]), int(sys.argv[2]))
    except (KaldiAdaptError, OSError) as error:
        sys.exit(f"kaldiadapt: error: {error}")
