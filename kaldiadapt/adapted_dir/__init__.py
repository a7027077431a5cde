"""The adapted dir: its reader, its writer, and the script that decodes it with stock Kaldi."""
