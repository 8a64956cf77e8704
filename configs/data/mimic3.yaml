# Any tree of WFDB records with PLETH and ABP. Give root, or pn_dir to read from PhysioNet.
name: mimic3
root: null
max_records: null # only the first so many
pn_dir: null # a database with its version, such as mimic3wdb-matched/1.0
pn_url: https://physionet.org/files/
timeout_s: 30
