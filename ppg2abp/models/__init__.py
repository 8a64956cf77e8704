"""Networks, regressions and baselines behind one interface."""
