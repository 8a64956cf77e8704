# Only curves.csv in the run's folder, which every logger writes.
name: csv
