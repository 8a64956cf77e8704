# No checks: only gaps and wholly flat windows are rejected.
{}
