"""Differentiable sheaf layers for PyTorch and PyTorch Geometric."""
