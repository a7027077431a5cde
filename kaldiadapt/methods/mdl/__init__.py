"""MDL tree-cut fMLLR (Wang and Zhao)."""
