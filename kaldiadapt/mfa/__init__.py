"""The Montreal Forced Aligner's model archives and dictionaries, to and from Kaldi's folders."""
