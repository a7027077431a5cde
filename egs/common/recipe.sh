# What every run.sh shares: options, set-up, and stages that remember being done.
# A recipe sets `recipe` (its folder), `usage`, and `options` (its own variables), then sources this file.
stage= nj=2 cmd= work=$recipe
. "$recipe/cmd.sh"

fail() { echo "$0: $*" >&2; exit 1; }

while [ $# -gt 0 ]; do
  name=${1#--} && name=${name//-/_}
  if [ "$name" = help ]; then
    echo "Usage: $0 [--stage N] [--nj N] [--cmd LAUNCHER] [--work DIR] $usage"
    exit 0
  fi
  [[ $1 == --* && " stage nj cmd work $options " == *" $name "* ]] || fail "there is no option '$1'. Try --help."
  [ $# -ge 2 ] || fail "$1 needs a value."
  value=$2
  # Paths are given from the caller's folder, and used from the work folder.
  [[ " work corpus system lm " == *" $name "* && $value != /* ]] && value=$PWD/$value
  printf -v "$name" %s "$value"
  shift 2
done
[[ $stage =~ ^[0-9]*$ && $nj =~ ^[1-9][0-9]*$ ]] || fail "--stage and --nj take whole numbers."

. "$recipe/path.sh"
common=$KALDIADAPT_ROOT/egs/common
"$common/setup.sh" recipes
mkdir -p "$work/exp/.done" && cd "$work"
if [ ! . -ef "$recipe" ]; then
  for folder in conf local; do [ -e $folder ] || ln -s "$recipe/$folder" .; done
  [ -e path.sh ] || printf 'KALDIADAPT_ROOT=%q\n. "$KALDIADAPT_ROOT/path.sh"\n' "$KALDIADAPT_ROOT" > path.sh
fi
jobs=(--nj "$nj") && [ -z "$cmd" ] || jobs+=(--cmd "$cmd")
signature="kaldi=${KALDI_ROOT:-}" && for name in $options; do signature+=" $name=${!name}"; done

# run_stage N TITLE FUNCTION. Without --stage, a stage that is done is skipped. Running one undoes those after it.
run_stage() {
  if [ -n "$stage" ]; then
    [ "$1" -ge "$stage" ] || return 0
  elif [ "$(cat "exp/.done/$1" 2>/dev/null)" = "$signature" ]; then
    echo "Stage $1 is done: $2"
    return 0
  fi
  echo "Stage $1: $2"
  for later in $(seq "$1" 20); do rm -f "exp/.done/$later"; done
  "$3"
  echo "$signature" > "exp/.done/$1"
}
