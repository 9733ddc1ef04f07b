"""Opens a stage: anchors from the source, and pseudo-labels for the target. Closes it against those labels."""
