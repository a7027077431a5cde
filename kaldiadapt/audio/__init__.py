"""From recordings and manifests to a data dir with features."""
