# No curves are measured.
{}
