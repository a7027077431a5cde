# The stages that the real-speech recipes share. They use stock Kaldi when KALDI_ROOT has its scripts, else the starter.
# A recipe provides data/local/{lexicon.txt,lm.arpa}, data/train, `test`, and `pdfs` and `gaussians` for triphones.
if [ -e "${KALDI_ROOT:-}/egs/wsj/s5/steps" ]; then
  model=exp/tri3 engine=kaldi
  for folder in steps utils; do [ -e $folder ] || ln -s "$KALDI_ROOT/egs/wsj/s5/$folder" .; done
else
  model=exp/mono engine=builtin
fi

stock_jobs() {  # Kaldi's scripts cannot have more jobs than speakers
  local speakers && speakers=$(wc -l < "$1/spk2utt")
  stock=(--nj $((nj < speakers ? nj : speakers)) --cmd "${cmd:-run.pl}")
}

train_with_kaldi() {
  local dict=data/local/dict launcher=(--cmd "${cmd:-run.pl}")
  rm -rf $dict && mkdir -p $dict
  { cat data/local/lexicon.txt; echo "<UNK> SPN"; } | sort -u > $dict/lexicon.txt
  printf 'SIL\nSPN\n' > $dict/silence_phones.txt
  echo SIL > $dict/optional_silence.txt
  cut -d' ' -f2- data/local/lexicon.txt | tr ' ' '\n' | sort -u > $dict/nonsilence_phones.txt
  utils/prepare_lang.sh $dict "<UNK>" data/local/lang data/lang
  python -m kaldilm --disambig-symbol=#0 --read-symbol-table=data/lang/words.txt data/local/lm.arpa data/lang/G.fst > /dev/null
  stock_jobs data/train
  steps/train_mono.sh "${stock[@]}" data/train data/lang exp/mono
  steps/align_si.sh "${stock[@]}" data/train data/lang exp/mono exp/mono_ali
  steps/train_deltas.sh "${launcher[@]}" "$pdfs" "$gaussians" data/train data/lang exp/mono_ali exp/tri1
  steps/align_si.sh "${stock[@]}" data/train data/lang exp/tri1 exp/tri1_ali
  steps/train_lda_mllt.sh "${launcher[@]}" "$pdfs" "$gaussians" data/train data/lang exp/tri1_ali exp/tri2
  steps/align_si.sh "${stock[@]}" data/train data/lang exp/tri2 exp/tri2_ali
  steps/train_sat.sh "${launcher[@]}" "$pdfs" "$gaussians" data/train data/lang exp/tri2_ali exp/tri3
  utils/mkgraph.sh data/lang exp/tri3 exp/tri3/graph
}

train() {
  if [ $engine = kaldi ]; then
    echo "Stock Kaldi's messages go to $PWD/exp/train.log"
    train_with_kaldi > exp/train.log 2>&1
  else
    kaldiadapt prepare-lang data/local/lexicon.txt data/lang
    kaldiadapt train-mono data/train data/lang exp/mono "${jobs[@]}"
    kaldiadapt make-graph data/lang exp/mono exp/mono/graph --arpa data/local/lm.arpa
  fi
}

decode() { kaldiadapt decode $model/graph "data/$test" "$model/$test-$1" "${jobs[@]}" "${@:2}"; }

decode_baselines() {
  decode unadapted
  if [ $engine = kaldi ]; then
    stock_jobs "data/$test"
    steps/decode_fmllr.sh "${stock[@]}" --acwt 0.06 --skip-scoring true \
      $model/graph "data/$test" "$model/$test-decode_fmllr.sh" > exp/decode_fmllr.log 2>&1
  fi
}

decode_adapted() {
  for method in mdl pooled profile auto; do decode $method --adapt $method; done
}

count_of() { kaldiadapt info $model | sed -n "s/^$1: //p"; }

halve() {
  kaldiadapt bic data/train data/lang $model exp/bic --num-gauss $(($(count_of gaussians) / 2)) "${jobs[@]}"
  decode bic-half-size --exp exp/bic
}

report() {
  local names=(unadapted mdl pooled profile auto "$@")
  [ $engine != kaldi ] || names+=(decode_fmllr.sh)
  kaldiadapt compare "data/$test" "${names[@]/#/$model/$test-}" "exp/report-$test" --graph $model/graph
}

report_steps() {  # report_steps FOLDER NAME...
  local names=("${@:2}")
  kaldiadapt compare "data/$test" --stepwise "${names[@]/#/$model/$test-}" "exp/$1-$test"
  echo
}
