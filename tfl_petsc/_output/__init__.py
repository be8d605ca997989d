"""Pictures and checkpoints. Their libraries are optional, and are imported on first use."""
