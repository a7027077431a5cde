"""The commands that make data dirs, lang dirs, graphs and a first model."""
