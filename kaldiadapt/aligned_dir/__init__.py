"""What `align` writes beside Kaldi's files: CTM files, TextGrids, and the utterances to check by hand."""
