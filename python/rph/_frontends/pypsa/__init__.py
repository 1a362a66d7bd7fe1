"""PyPSA networks, by way of their linopy models."""
