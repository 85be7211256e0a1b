"""Data readers, baselines and bookkeeping shared by the paper's three experiments."""
