"""Pictures, metrics and TensorBoard."""
