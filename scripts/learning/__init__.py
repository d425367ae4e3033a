"""The parts of the training example, scripts/train.py."""
