"""The experiments of the DeepFP paper."""
