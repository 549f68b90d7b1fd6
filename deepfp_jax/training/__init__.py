"""Training of the learned methods: settings, losses, the loop and checkpoints."""
