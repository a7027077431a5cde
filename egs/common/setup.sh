#!/usr/bin/env bash
# Makes the virtual environment and installs this checkout into it, unless that is done. Usage: setup.sh EXTRA
set -euo pipefail
. "$(dirname "${BASH_SOURCE[0]}")/../../path.sh"
extra=$1
wanted="$KALDIADAPT_ROOT $(cat "$KALDIADAPT_ROOT"/{pyproject.toml,conf/constraints.txt} | cksum)"
for installed in "$extra" dev; do  # dev holds every other extra
  [ "$(cat "$KALDIADAPT_VENV/.kaldiadapt-$installed" 2>/dev/null)" = "$wanted" ] && exit 0
done
echo "Installing kaldiadapt[$extra] into $KALDIADAPT_VENV" >&2
[ -x "$KALDIADAPT_VENV/bin/pip" ] || "${PYTHON:-python3}" -m venv "$KALDIADAPT_VENV"
"$KALDIADAPT_VENV/bin/python" -m pip install --quiet --disable-pip-version-check \
  --constraint "$KALDIADAPT_ROOT/conf/constraints.txt" --editable "${KALDIADAPT_ROOT}[$extra]"
echo "$wanted" > "$KALDIADAPT_VENV/.kaldiadapt-$extra"
