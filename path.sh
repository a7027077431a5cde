# Source this file. It puts kaldiadapt on the path, and Kaldi too when KALDI_ROOT is set.
if [ -n "${BASH_SOURCE:-}${ZSH_VERSION:-}" ]; then  # plain sh does not tell where a sourced file lies
  KALDIADAPT_ROOT=$(cd "$(dirname "${BASH_SOURCE:-$0}")" && pwd -P)
fi
export KALDIADAPT_ROOT="${KALDIADAPT_ROOT:-$PWD}"
export KALDIADAPT_VENV="${KALDIADAPT_VENV:-$KALDIADAPT_ROOT/.venv}"
export PATH="$KALDIADAPT_VENV/bin:$PATH"
if [ -n "${KALDI_ROOT:-}" ]; then
  for folder in "$KALDI_ROOT"/src/*bin "$KALDI_ROOT/tools/openfst/bin" "$KALDI_ROOT/egs/wsj/s5/utils"; do
    PATH=$folder:$PATH
  done
  export LC_ALL=C  # Kaldi's scripts sort by bytes
fi
