"""Speaker adaptation and sizing for Kaldi GMM systems."""

__version__ = "0.1.0"
