"""Networks, regressions and trivial guesses behind one interface."""
