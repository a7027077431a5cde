unadapted() {
  kaldiadapt decode "$model/graph" "$test" exp/decode/unadapted "${flags[@]}"
}

without_transcripts() {
  kaldiadapt decode "$model/graph" "$test" exp/decode/auto --adapt auto "${flags[@]}"
  kaldiadapt decode "$model/graph" "$test" exp/decode/profile --adapt profile --per utterance "${flags[@]}"
}

with_transcripts() {  # $adapt holds other utterances of the test speakers
  for method in mdl pooled; do
    kaldiadapt adapt "$adapt" "$lang" "$model" exp/$method --method $method "${flags[@]}"
    kaldiadapt decode "$model/graph" "$test" exp/decode/$method --adapted exp/$method "${flags[@]}"
  done
}

resize() {  # the same number of Gaussians, shared out anew; add --num-gauss or --max-size to shrink
  kaldiadapt bic "$train" "$lang" "$model" exp/bic "${flags[@]}"
  kaldiadapt decode "$model/graph" "$test" exp/decode/bic --exp exp/bic "${flags[@]}"
}
