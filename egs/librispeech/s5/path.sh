# Kaldi's scripts also source this with plain sh, from this folder.
KALDIADAPT_ROOT=$(cd "$(dirname "${BASH_SOURCE:-.}")/../../.." && pwd -P)
. "$KALDIADAPT_ROOT/path.sh"
