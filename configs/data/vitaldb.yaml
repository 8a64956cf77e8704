# VitalDB cases saved as WFDB records with PLETH and ABP (or ART).
name: vitaldb
root: ???
max_records: null # only the first so many
