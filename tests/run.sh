#!/usr/bin/env bash
# Sets up the virtual environment if need be, and runs the tests. Arguments go to pytest.
set -euo pipefail
. "$(dirname "${BASH_SOURCE[0]}")/../path.sh"
cd "$KALDIADAPT_ROOT"
egs/common/setup.sh dev
exec python -m pytest -n auto --maxprocesses 4 "$@"
