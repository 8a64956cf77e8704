# VitalDB: .vital files with clinical_data.csv, or cases saved as WFDB records.
name: vitaldb
root: ???
max_records: null # only the first so many
